"""Times margins and marginal effects on a million rows, in fits of the same model. Each may take five."""

import numpy as np
import pandas as pd
from scipy.special import expit

import workloads
import xglm
from timing import extra_megabytes, machine, medians, seconds, table

ROWS = 1_000_000


def patients():
    rng = np.random.default_rng(14)
    frame = pd.DataFrame({"treated": rng.integers(2, size=ROWS), "age": rng.uniform(20, 90, ROWS)})
    frame["bmi"], frame["sex"] = rng.lognormal(3.2, 0.2, ROWS), rng.choice(["f", "m"], ROWS)
    frame["site"] = pd.Categorical(rng.integers(10, size=ROWS))
    return frame.assign(event=rng.random(ROWS) < expit(frame.age / 30 - 3 - frame.treated / 2))


def cases():
    frame = patients()
    for terms in (
        "treated + age + sex",
        "treated * age + log(bmi) + sex + site",
        "treated * bs(age, df=5) + bmi + sex",
    ):
        yield terms, lambda terms=terms: xglm.fit_formula(f"event ~ {terms}", frame, "binomial"), "treated", "sex"
    for size in (6, 50):
        work = workloads.tall(ROWS, size)
        work.x[:, 1] = work.x[:, 1] > 0
        yield f"Arrays, {size} coefficients", work.fit, "x0", "x1"


def row(label, fitting, column, by):
    fit = fitting()
    runs = {
        "fit": fitting,
        "difference": lambda: fit.margins({column: [0, 1]}, compare="difference"),
        "by": lambda: fit.margins({column: [0, 1]}, by=by),
        "effects": fit.marginal_effects,
    }
    took = medians(runs, rounds=3)
    one = took.pop("fit")
    return (
        label,
        seconds(one),
        *(f"{own / one:.1f}" for own in took.values()),
        f"{extra_megabytes(runs['effects']):.0f}",
    )


if __name__ == "__main__":
    print(machine())
    table(
        ["Model", "Fit", "A difference", "By groups", "All effects", "Their extra MB"], (row(*case) for case in cases())
    )
