"""For any frame and formula: the fit is that of a design built by hand, and its rows predict their fitted values."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import xglm

N = 90
NUMBERS = ["float64", "float32", "Float64", "float64[pyarrow]", "object"]
WHOLES = ["int64", "int8", "uint8", "int32", "Int64", "Int16", "int64[pyarrow]", "object"]
TEXTS = ["object", "str", "string", "category", "string[pyarrow]"]
DTYPES = {
    "x": NUMBERS,
    "k": WHOLES,
    "site": TEXTS,
    "zone": ["category"],
    "flag": ["bool", "boolean", "bool[pyarrow]", "object"],
    "code": TEXTS,
}
RISKS, WORTH = ["low", "mid", "high"], {"east": 1.5, "north": 0.25, "west": 4.0}


def dummies(values, levels=None):
    return np.column_stack([np.asarray(values) == level for level in (levels or sorted(set(values)))[1:]])


def powers(values, degree):
    return np.column_stack([np.asarray(values, dtype=float) ** k for k in range(1, degree + 1)])


#: For each column, some terms and the columns that they span.
GRAMMAR = {
    "x": {
        "x": lambda d: d.x,
        "np.log(x)": lambda d: np.log(d.x),
        "sqrt(x)": lambda d: np.sqrt(d.x),
        "center(x)": lambda d: d.x,
        "poly(x, 2)": lambda d: powers(d.x, 2),
        "bs(x, df=3)": lambda d: powers(d.x, 3),
        "pd.cut(x, [0, 2, 3, 9])": lambda d: dummies(np.digitize(d.x, [2, 3], right=True)),
        "np.where(x > 3, 'big', 'small')": lambda d: d.x > 3,
    },
    "k": {
        "k": lambda d: d.k,
        "I(k**12)": lambda d: (d.k / 100) ** 12,
        "scale(k)": lambda d: d.k,
        "C(k // 40)": lambda d: dummies(d.k // 40),
        "I(k % 2)": lambda d: d.k % 2,
        "I(k & 1)": lambda d: d.k % 2,
    },
    "site": {
        "site": lambda d: dummies(d.site),
        "C(site, Sum)": lambda d: dummies(d.site),
        "relevel(site, ref='west')": lambda d: dummies(d.site),
        "I(site == 'north')": lambda d: d.site == "north",
        "I(site.map(WORTH).astype(float))": lambda d: d.site.map(WORTH),
    },
    "zone": {"zone": lambda d: dummies(d.zone), "as.factor(zone)": lambda d: dummies(d.zone)},
    "flag": {"flag": lambda d: d.flag, "C(flag)": lambda d: d.flag, "I(~flag)": lambda d: d.flag},
    "code": {"C(code)": lambda d: dummies(d.code), "code": lambda d: dummies(d.code)},
    "risk": {"risk": lambda d: dummies(d.risk), "I(risk > 'low')": lambda d: d.risk != "low"},
}


def plain_frame(rng):
    columns = {"x": rng.integers(8, 40, N) / 8, "k": rng.integers(1, 120, N), "flag": rng.random(N) < 0.5}
    choices = {"site": list(WORTH), "zone": [3, 10, 20], "code": ["1", "2", "7"], "risk": RISKS}
    columns |= {name: rng.choice(levels, N) for name, levels in choices.items()}
    return pd.DataFrame(columns | {"y": 1 + rng.poisson(20, N), "t": rng.uniform(1, 2, N)})


def dressed(frame, rng):
    """The same values in other dtypes, under another index, and perhaps in another library."""
    frame = frame.astype({name: rng.choice(dtypes) for name, dtypes in DTYPES.items()})
    frame["risk"] = pd.Categorical(frame.risk, RISKS, ordered=True)
    frame.index = rng.permutation(len(frame)) // 2
    if rng.random() < 0.6:
        return frame
    columns = {name: frame[name].astype(object).where(frame[name].notna(), None).tolist() for name in frame}
    table = pl.DataFrame(columns, schema_overrides={"risk": pl.Enum(RISKS), "k": rng.choice([pl.Int8, pl.UInt32])})
    return table.cast({"zone": pl.String, "site": rng.choice([pl.String, pl.Categorical])})


@pytest.mark.parametrize("seed", range(120))
def test_a_fit_is_that_of_a_design_built_by_hand_and_predicts_itself(seed):
    rng = np.random.default_rng(seed)
    frame = plain_frame(rng)
    chosen = [GRAMMAR[name] for name in rng.choice(list(GRAMMAR), 3, replace=False)]
    terms = [str(rng.choice(list(own))) for own in chosen]
    blocks = [np.asarray(own[term](frame), dtype=float).reshape(N, -1) for own, term in zip(chosen, terms, strict=True)]
    crossed = rng.random() < 0.4
    if crossed:
        blocks.append((blocks[0][:, :, None] * blocks[1][:, None, :]).reshape(N, -1))
    formula = f"y ~ {terms[0]} {'*' if crossed else '+'} {terms[1]} + {terms[2]} + offset(log(t))"
    used = np.arange(N) % 11 > 0 if seed % 2 else np.ones(N, bool)

    fit = xglm.fit_formula(formula, dressed(frame.assign(y=frame.y.where(used)), rng), "poisson", missing="drop")
    wanted = xglm.fit(np.hstack(blocks)[used], frame.y[used].to_numpy(), "poisson", offset=np.log(frame.t[used]))
    assert (fit.rank, len(fit.names)) == (wanted.rank, len(wanted.names))
    assert_allclose(fit.fitted[used], wanted.fitted, 1e-6)

    before = pickle.dumps(fit._about)
    for size in (1, 1, 2, 7, N):
        rows = rng.choice(np.flatnonzero(used), size)
        assert_allclose(fit.predict(dressed(frame.iloc[rows], rng)), fit.fitted[rows], 1e-9)
    assert_allclose(fit.predict(frame.iloc[rows].to_dict("list")), fit.fitted[rows], 1e-9)
    assert pickle.dumps(fit._about) == before
