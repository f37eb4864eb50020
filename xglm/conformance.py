"""Checks a backend against the CPU reference: `python -m xglm.conformance --backend NAME`."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import xglm
from xglm_backends import backend_of, named, reference

__all__ = ["main"]

_POWERS: tuple[str | float, ...] = ("identity", "log", "sqrt", "inverse", 1 / 3)
_DESIGNS = ("full rank", "deficient", "ill-conditioned", "weighted", "mixed batch")
_ROWS = 240


class _Model(NamedTuple):
    family: str | float
    link: str | float
    options: dict[str, Any]
    shape: tuple[int, int, int] = (4, _ROWS, 4)  #: The fits in a batch, their rows and their columns.


def _models() -> Iterator[_Model]:
    for link in ("logit", "probit", "cloglog", "cauchit", "log"):
        yield _Model("binomial", link, {})
    for family in ("gaussian", "poisson", "gamma"):
        for power in _POWERS:
            yield _Model(family, power, {})
    yield from (_Model("inverse_gaussian", link, {}) for link in (-2.0, "log"))
    yield from (_Model(power, "log", {}) for power in (1.5, 2.5))
    yield from (_Model("negative_binomial", "log", options) for options in ({"theta": 3.0}, {}))
    yield from (_Model(family, link, {"firth": True}) for family, link in (("binomial", "probit"), ("poisson", "log")))
    yield _Model("binomial", "logit", {"ridge": 2.0})
    # Wide and long fits, whose counts lie on each side of a kernel's vectors, tiles and blocks.
    yield _Model("poisson", "log", {}, (3, 95, 13))
    yield _Model("poisson", "log", {"firth": True}, (5, 144, 14))
    yield _Model("negative_binomial", "log", {}, (7, 193, 15))
    yield _Model("binomial", "probit", {}, (9, 385, 40))
    yield _Model("gamma", "log", {}, (17, 66_001, 4))
    yield _Model("binomial", "logit", {}, (8, 9_001, 17))


def _data(model: _Model, dtype: str) -> dict[str, Any]:
    """One fit for each kind of design, stacked."""
    rng, (_, rows, columns) = np.random.default_rng(7), model.shape
    x = rng.uniform(-1, 1, (4, rows, columns))
    x[1, :, :2] = np.eye(2)[rng.integers(2, size=rows)]
    signal = x[:, :, :4] @ [0.25, -0.2, 0.15, 0.0]
    x[2, :, 3] = x[2, :, 2] + x[2, :, 3] * (1e-5 if dtype == "float64" else 0.02)
    x[2, :, 0] = 2000 + np.round(10 * x[2, :, 0])
    weights, offset = np.ones((4, rows)), np.zeros((4, rows))
    weights[3], offset[3] = rng.integers(0, 4, rows) / 2, rng.uniform(0, 0.004, rows)
    mean, arrays = 6 * np.exp(signal), {}
    if model.family == "binomial":
        arrays["trials"] = np.full((4, rows), 6.0)
        y = rng.binomial(6, mean / 20)
    elif model.family in ("poisson", "negative_binomial"):
        y = rng.poisson(mean * (1 if model.family == "poisson" else rng.gamma(3, 1 / 3, mean.shape)))
    else:
        y = rng.gamma(20, mean / 20)
    return {
        name: a.astype(dtype) for name, a in (arrays | {"x": x, "y": y, "weights": weights, "offset": offset}).items()
    }


def _fit(model: _Model, arrays: dict[str, Any], engine: str) -> xglm.Fit:
    options = dict(model.options)
    family = xglm.Tweedie(model.family) if isinstance(model.family, float) else model.family
    link = xglm.Power(model.link) if isinstance(model.link, float) else model.link
    return xglm.fit(
        family=xglm.NegativeBinomial(options.pop("theta")) if "theta" in options else family,
        link=link,
        engine=engine,
        **arrays,
        **options,
    )


def _errors(fit: xglm.Fit, like: Any, wanted: Sequence[reference.Result]) -> float:
    """The worst error: of a coefficient in standard errors, and of the other results relative to their size."""
    backend = backend_of(like)
    got = {name: getattr(fit, name) for name in ("coef", "se", "deviance", "scale", "fitted", "leverage")}
    if fit.theta is not None:
        got["theta"] = fit.theta
    homes = {(backend_of(a), a.dtype, str(backend.device(a))) for a in (like, *got.values())}
    right_rank = backend.to_numpy(fit.rank).tolist() == [one.rank for one in wanted]
    if len(homes) > 1 or not right_rank or backend.to_numpy(fit.status).any():
        return np.inf
    errors = []
    for name, values in got.items():
        expected = np.array([getattr(one, name) for one in wanted])
        size = (
            np.array([one.se for one in wanted])
            if name == "coef"
            else expected.max()
            if name == "leverage"
            else expected
        )
        errors.append(np.max(np.abs(backend.to_numpy(values) - expected) / size))
    return float(np.max(errors))


def _row(model: _Model, convert: Callable[[Any], Any], dtype: str, engine: str) -> list[float]:
    data = _data(model, dtype)
    wanted = [
        reference.fit(
            family=model.family,
            link=model.link,
            **{k: a[i].astype(float) for k, a in data.items()},
            **model.options,
        )
        for i in range(4)
    ]
    errors = []
    # Every batch has one shape, so a compiler works once for each model.
    for kinds in ([0], [1], [2], [3], [0, 1, 2, 3]):
        members = np.resize(kinds, model.shape[0])
        arrays = {name: convert(values[members]) for name, values in data.items()}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xglm.FitWarning)
                warnings.filterwarnings("error", "xglm's CUDA kernel")  # Array code would pass in its place.
                errors.append(_errors(_fit(model, arrays, engine), arrays["x"], [wanted[i] for i in members]))
        except Exception as error:
            print(f"{type(error).__name__}: {error}", file=sys.stderr)
            errors.append(np.inf)
    return errors


def _label(model: _Model) -> str:
    family = f"tweedie({model.family})" if isinstance(model.family, float) else model.family
    link = f"power({model.link:.3g})" if isinstance(model.link, float) else model.link
    shape = [] if model.shape[1] == _ROWS else ["x".join(map(str, model.shape))]
    return " ".join([family, link, *model.options, *shape])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. Returns 0 if all pass, 1 on a failure, and 2 if the backend is missing."""
    parser = argparse.ArgumentParser(
        prog="python -m xglm.conformance", description="Check a backend against the CPU reference."
    )
    parser.add_argument("--backend", required=True, help="numpy, jax, torch, cupy, strict, or an Array API module")
    parser.add_argument("--device", help="such as cpu, cuda:0 or gpu:1")
    parser.add_argument("--dtype", default="float64", choices=["float64", "float32"])
    parser.add_argument("--engine", default="auto", choices=["auto", "arrays", "compiled"])
    parser.add_argument("--only", default="", metavar="TEXT", help="run only the rows whose label has this text")
    options = parser.parse_args(argv)
    models = [model for model in _models() if options.only in _label(model)]
    if not models:
        parser.error(f"no row has the text {options.only!r}")
    try:
        backend = named("array_api_strict" if options.backend == "strict" else options.backend)
        convert = partial(backend.place, device=options.device)
        convert(np.zeros(1, options.dtype))
        if options.engine == "compiled" and (not backend.has_kernels or backend.missing_compiler()):
            print("The compiled engine needs NumPy, JAX, PyTorch or CuPy, and xglm's extra fast.", file=sys.stderr)
            return 2
        if options.engine == "compiled" and (obstacle := backend.kernel_obstacle()):
            print(f"Kernels are not used on this machine, because {obstacle}.", file=sys.stderr)
            return 2
    except Exception as error:
        extra = {"cupy": "cuda12 or cuda13", "strict": "dev", "jax": "jax", "torch": "torch"}.get(options.backend)
        hint = f" Its library comes with xglm's extra {extra}." if extra else ""
        print(f"The backend {options.backend} is not available here: {error}.{hint}", file=sys.stderr)
        return 2

    allowed, failed = 1e-5 if options.dtype == "float64" else 1e-2, 0
    print(
        f"Worst errors on {options.backend} in {options.dtype}; {allowed:g} is allowed. Coefficient errors are in se."
    )
    print(f"{'':34}{''.join(f'{design:>17}' for design in _DESIGNS)}")
    for model in models:
        errors = _row(model, convert, options.dtype, options.engine)
        cells = [f"{error:.1e}" if error <= allowed else f"FAIL {error:.1e}" for error in errors]
        failed += sum(cell.startswith("FAIL") for cell in cells)
        print(f"{_label(model):34}{''.join(f'{cell:>17}' for cell in cells)}", flush=True)
    print(f"Conformance: {failed} of {len(models) * len(_DESIGNS)} cases failed.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
