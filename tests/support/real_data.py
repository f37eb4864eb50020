"""Real data that ship with statsmodels, as tests/data/after_the_fit.R prepares them, and R's answers for them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels

FOLDER = Path(statsmodels.__file__).parent
R = json.loads((Path(__file__).parents[1] / "data" / "after_the_fit.json").read_text(encoding="utf-8"))


def births():
    frame = pd.read_csv(FOLDER / "genmod/tests/results/stata_lbw_glm.csv")
    return frame.assign(lwt=frame.lwt.mask(frame.index.isin([4, 59, 149])), w=1 + frame.ftv % 3)


def ships():
    return pd.read_csv(FOLDER / "discrete/tests/results/ships.csv").query("service > 0")


def firms():
    frame = pd.read_csv(FOLDER / "datasets/grunfeld/grunfeld.csv").drop(index=[2, 39, 40, 176])
    return frame.assign(era=(frame.year + 1 + np.unique(frame.firm.str.lower(), return_inverse=True)[1]) % 6)


def survey():
    return pd.read_csv(FOLDER / "datasets/fair/fair.csv")[::5]
