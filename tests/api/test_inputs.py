"""Input as people really pass it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import xglm
from libraries import Library

X = np.array([[0, 1], [1, 3], [2, 0], [3, 2], [4, 1], [5, 5]], dtype=float)
Y = np.array([0, 1, 0, 1, 1, 0], dtype=float)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def memory_mapped(folder):
    np.save(folder / "x.npy", X)
    return np.load(folder / "x.npy", mmap_mode="r")


FORMS = {
    "lists": lambda _: (X.tolist(), Y.tolist()),
    "small integers and booleans": lambda _: (X.astype(np.uint8), Y.astype(bool)),
    "strided": lambda _: (np.repeat(X, 2, axis=0)[::2], Y[::-1].copy()[::-1]),
    "big-endian": lambda _: (X.astype(">f8"), Y.astype(">i4")),
    "objects": lambda _: (X.astype(object), Y.astype(object)),
    "a column for y": lambda _: (np.asfortranarray(X), Y[:, None]),
    "read-only and memory-mapped": lambda folder: (memory_mapped(folder), Y),
    "pandas": lambda _: (pd.DataFrame(X).astype("Int64"), pd.Series(Y).astype("boolean")),
    "polars": lambda _: (pl.DataFrame(X), pl.Series(Y)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(form, tmp_path):
    fit = xglm.fit(*FORMS[form](tmp_path), "Binomial", weights=np.ones((6, 1)))
    assert fit.coef.dtype == np.float64
    np.testing.assert_allclose(fit.coef, xglm.fit(X, Y, "binomial").coef, 1e-12)


def test_masked_arrays_count_as_missing():
    masked = np.ma.array(X.astype(int), mask=changed(np.zeros_like(X), (2, 1), 1))
    np.testing.assert_allclose(
        xglm.fit(masked, Y, missing="drop").coef, xglm.fit(np.delete(X, 2, 0), np.delete(Y, 2)).coef
    )


ERRORS = [
    ({"x": changed(X, (2, 1), np.nan)}, r'x\[2, 1\] is nan.*missing="drop"'),
    ({"x": changed(X, (2, 1), np.inf), "missing": "drop", "columns": [1]}, r"x\[2, 1\] is inf"),
    ({"y": np.stack([Y, changed(Y, 4, np.nan)])}, r'y\[1, 4\] is nan.*invalid="flag"'),
    ({"offset": changed(Y, 0, -np.inf)}, r"offset\[0\] is -inf"),
    ({"weights": changed(Y, 3, -2)}, r"weights\[3\] is -2"),
    ({"weights": [1, 1, 0, 0, 0, 0]}, "3 coefficients but only 2 rows"),
    ({"weights": 0}, "only 0 rows"),
    ({"trials": -1}, r"trials\[0\] is -1"),
    ({"y": 3 * Y, "trials": 2}, r"y\[1\] is 3, which is more than its trials"),
    ({"trials": [1, 0, 1, 1, 1, 1]}, r"y\[1\] is 1, which is more than its trials"),
    ({"y": 2 * Y - 1}, "y > 0"),
    ({"y": 55 * Y}, "percentages"),
    ({"y": np.where(Y, "yes", "no")}, "y == 'no'"),
    ({"y": np.column_stack([Y, 1 - Y])}, "successes and failures"),
    ({"y": np.ones((6, 3))}, r"y\.T"),
    ({"y": pd.DataFrame(np.ones((6, 6)))}, "Transpose"),
    ({"y": Y[:5]}, "6 rows"),
    ({"y": None}, "y is None"),
    ({"y": -Y, "family": "poisson"}, r"y\[1\] is -1.*poisson"),
    ({"family": "inverse_gaussian"}, r"y\[0\] is 0.*above 0"),
    ({"y": np.ones((2, 6)), "weights": np.ones((3, 6))}, "do not broadcast"),
    ({"y": np.ones((0, 6))}, "empty"),
    ({"x": X + 0j}, "complex"),
    ({"x": scipy.sparse.csr_array(X + 0j)}, "sparse.*real numbers"),
    ({"x": [[1, 2], [3]]}, "ragged"),
    ({"x": np.arange(6).astype("datetime64[D]")}, "dates"),
    ({"x": X * 1e170}, "Rescale"),
    ({"y": Y * 1e-200, "family": "gaussian"}, "Rescale"),
    ({"x": X * 1e-170}, "Rescale"),
    ({"x": [], "y": []}, "empty"),
    ({"x": [1], "y": [1], "intercept": False}, "at least 2 rows"),
    ({"x": np.ones((6, 6))}, "7 coefficients but only 6 rows"),
    ({"x": np.broadcast_to(1.0, (10**7, 10_001)), "y": np.broadcast_to(1.0, 10**7)}, "10,000"),
    ({"columns": [], "intercept": False}, "no coefficients"),
    ({"columns": [2]}, r"columns\[0\] is 2"),
    ({"columns": [True, False]}, "mask"),
    ({"family": "binomal"}, 'Did you mean "binomial"'),
    ({"family": "quasigamma"}, 'scale="pearson"'),
    ({"link": "probbit"}, 'Did you mean "probit"'),
    ({"family": "poisson", "link": "logit"}, "does not suit"),
    ({"family": "poisson", "trials": 2}, "trials is for binomial"),
    ({"scale": 0}, "scale is 0"),
    ({"tol": -1}, "tol is -1"),
    ({"max_iter": -1}, "max_iter is -1"),
    ({"rank_tol": -1}, "rank_tol is -1"),
    ({"method": "svd"}, "method is 'svd'"),
    ({"intercept": "no"}, "True or False"),
    ({"start": [0, 0]}, "3 coefficients"),
    ({"start": [0, np.nan, 0]}, "finite"),
    ({"ridge": -1}, "ridge has the value -1"),
    ({"ridge": [1, 2, 3]}, r"ridge\[:, None\]"),
    ({"family": "gamma", "firth": True}, "binomial and Poisson"),
    ({"family": xglm.NegativeBinomial([1, -2])}, r"theta\[1\] is -2"),
    ({"x": pd.DataFrame(X), "y": pd.Series(Y)[::-1]}, "indexes of x and y disagree"),
    ({"x": pd.DataFrame({"a": list("uvuvuv")})}, r"x\['a'\]\[0\] is 'u'"),
]


@pytest.mark.parametrize(("change", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_errors_name_their_cause(change, message):
    with pytest.raises(xglm.InputError, match=message):
        xglm.fit(**{"x": X, "y": Y, "family": "binomial"} | change)


@pytest.mark.parametrize(("kind", "value"), [(xglm.Power, 0), (xglm.Tweedie, 0.5), (xglm.NegativeBinomial, 0)])
def test_bad_parameters(kind, value):
    with pytest.raises(xglm.InputError, match=f"is {value}"):
        kind(value)


def test_errors_and_lists_on_every_library(xp):
    with pytest.raises(xglm.InputError, match=r"y\[3\] is -1"):
        xglm.fit(xp(X), changed(Y, 3, -1), "poisson")
    xp.close(xglm.fit(xp(X), Y.tolist(), "poisson").coef, xglm.fit(X, Y, "poisson").coef)


def test_two_libraries_are_refused():
    with pytest.raises(xglm.InputError, match="one library"):
        xglm.fit(Library("strict")(X), Library("cupy-double")(Y))


def test_a_constant_column_beside_the_intercept_warns(eager):
    with pytest.warns(xglm.FitWarning, match="x2 is constant"):
        xglm.fit(eager(np.column_stack([X, np.full(6, 7)])), eager(Y))
    eager.close(xglm.fit(eager(np.column_stack([X, np.zeros(6)])), eager(Y)).rank, 3)


def test_import_loads_no_optional_library():
    optional = "jax torch cupy dask pandas polars narwhals formulaic matplotlib sklearn tqdm scipy.sparse"
    use = "import xglm, xglm.nag; xglm.fit([0, 1, 2], [1, 3, 4]).summary()"
    needed = "import sys, scipy.linalg; needed = set(sys.modules)"  # In SciPy 1.14 that includes its sparse package.
    code = f"{needed}; {use}; print((set(sys.modules) - needed) & set({optional.split()}))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        xglm.fit(X, Y).plot()


def test_a_dict_names_its_columns_without_pandas(monkeypatch):
    monkeypatch.setattr("xglm._inputs.labels.find_spec", lambda _: None)
    fit = xglm.fit({"a": [0, 1, 0, 1], "site": list("wxyz"), "b": [0, 0, 1, 1]}, [1, 3, 6, 8], columns=["b", "a"])
    assert fit.names == ("Intercept", "b", "a")
    np.testing.assert_allclose(fit.predict({"a": [1, 2], "b": 1}), [8, 10])
    with pytest.raises(xglm.InputError, match="not columns of one length"):
        xglm.fit({"a": [0, 1, 2], "b": [1]}, [1, 2, 3])
