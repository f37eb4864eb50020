"""A fit as a layer, in JAX and PyTorch, beside the solver that one would write by hand.

python benchmarks/layer.py [first] [gradients] [scratch] [scan] [libraries] [hard] [compile]

The fits are ridge logistic ones in float32. The peer is ten lines of Newton's method with an implicit gradient,
under `jit` and `vmap`.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import workloads
import xglm
from timing import machine, medians, seconds, table

NEWTON_STEPS = 8


def by_hand(x, y, ridge):
    x = jnp.column_stack([jnp.ones(len(x)), x])
    penalty = jnp.full(x.shape[1], ridge).at[0].set(0)

    def step(coef, x, penalty):
        mean = jax.nn.sigmoid(x @ coef)
        information = jax.lax.stop_gradient((x.T * (mean * (1 - mean))) @ x + jnp.diag(penalty))
        return coef + jax.scipy.linalg.solve(information, x.T @ (y - mean) - penalty * coef, assume_a="pos")

    fixed = jax.lax.stop_gradient((x, penalty))
    coef = jax.lax.fori_loop(0, NEWTON_STEPS, lambda _, coef: step(coef, *fixed), jnp.zeros(x.shape[1]))
    return step(coef, x, penalty)  # One more step from the optimum carries the implicit gradient.


def by_xglm(x, y, ridge, **options):
    return xglm.fit(x, y, "binomial", ridge=ridge, **options).coef


SOLVERS = {"xglm": by_xglm, "peer": jax.vmap(by_hand, (0, 0, None))}


def tasks(fits, rows, columns):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((fits, rows, columns), np.float32)
    eta = (x @ rng.standard_normal((fits, columns, 1), np.float32))[..., 0] / columns**0.5
    return jnp.asarray(x), jnp.asarray(rng.logistic(size=eta.shape) < eta, "float32"), jnp.float32(1)


def value_and_gradient(solver):
    """Of a loss in the coefficients, with respect to the features and the penalty."""
    return jax.jit(jax.value_and_grad(lambda x, y, ridge: jnp.sum(jnp.sin(solver(x, y, ridge))), argnums=(0, 2)))


def _ready(function, *arguments):
    return lambda: jax.block_until_ready(function(*arguments))


def _in_new_process(*arguments):
    return float(subprocess.check_output([sys.executable, __file__, *arguments], env=os.environ | {"XGLM_CACHE": ""}))


def _first_call(name):
    run, began = _ready(value_and_gradient(SOLVERS[name]), *tasks(64, 200, 5)), time.perf_counter()
    run()
    return time.perf_counter() - began


def first():
    own, peer = np.median([[_in_new_process("--first", name) for name in SOLVERS] for _ in range(3)], axis=0)
    header = ["First value and gradient, with no cache", "xglm", "The peer", "Over the peer's time"]
    table(header, [("64 × 200 × 5", seconds(own), seconds(peer), f"{own / peer:.1f}")])


def _beside_the_peer(label, runs):
    own, peer = (jax.tree.leaves(run()) for run in runs.values())
    apart = max(float(jnp.max(jnp.abs(a - b)) / jnp.max(jnp.abs(b))) for a, b in zip(own, peer, strict=True))
    assert apart < 1e-2, apart
    times = medians(runs, rounds=5)
    return (
        label,
        seconds(times["xglm"]),
        seconds(times["peer"]),
        f"{times['peer'] / times['xglm']:.1f}×",
        f"{apart:.0e}",
    )


def gradients():
    def row(shape):
        runs = {name: _ready(value_and_gradient(solver), *tasks(*shape)) for name, solver in SOLVERS.items()}
        return _beside_the_peer(" × ".join(f"{length:,}" for length in shape), runs)

    shapes = (8000, 200, 5), (48, 500, 36), (20, 25, 384)
    table(["Value and gradient", "xglm", "The peer", "Faster by", "Apart"], map(row, shapes))


def scan(turns=1000):
    def in_turn(solver):
        return jax.jit(lambda x, y, ridge: jax.lax.scan(lambda _, task: (None, solver(*task, ridge)), None, (x, y))[1])

    runs = {
        name: _ready(in_turn(solver), *tasks(turns, 100, 3)) for name, solver in (("xglm", by_xglm), ("peer", by_hand))
    }
    table(
        ["In `lax.scan`", "xglm", "The peer", "Faster by", "Apart"],
        [_beside_the_peer(f"{turns:,} turns of 100 × 3", runs)],
    )


def scratch():
    shapes = [jax.ShapeDtypeStruct(shape, "float32") for shape in ((100_000, 120), (200, 100_000), ())]

    def row(engine):
        memory = value_and_gradient(partial(by_xglm, engine=engine)).lower(*shapes).compile().memory_analysis()
        return engine, f"{memory.temp_size_in_bytes / memory.argument_size_in_bytes:.1f}"

    table(
        ["Gradient of 200 responses on 100,000 × 120: engine", "XLA's scratch, over the inputs"],
        map(row, ("arrays", "auto")),
    )


def libraries():
    import torch

    def results(x, y):
        fit = xglm.fit(x, y, "binomial")
        return fit.coef, fit.se, fit.deviance

    work = workloads.designs()
    with jax.enable_x64(True):
        arrays = jnp.asarray(work.x), jnp.asarray(work.y)
        runs = {
            "NumPy": partial(results, work.x, work.y),
            "JAX": _ready(results, *arrays),
            "JAX, under `jit`": _ready(jax.jit(results), *arrays),
            "PyTorch": partial(results, torch.from_numpy(work.x), torch.from_numpy(work.y)),
        }
        times = medians(runs)
    table(
        ["designs, in float64", "Time", "Over NumPy's"],
        [(k, seconds(t), f"{t / times['NumPy']:.2f}") for k, t in times.items()],
    )


def hard():
    def row(fits):
        x, y, _ = tasks(fits, 100, 4)
        y = y.at[::4].set(x[::4, :, 0] > 0)
        runs = {
            engine: _ready(jax.jit(partial(by_xglm, ridge=None, engine=engine)), x, y) for engine in ("auto", "arrays")
        }
        return fits, *map(seconds, medians(runs, rounds=5).values())

    table(["Fits of 100 × 4 under `jit`, every fourth separated", "Kernels", "Array code"], map(row, (1, 8, 64)))


def _first_compiled_step():
    import torch

    network, (x, y, _) = torch.nn.Linear(8, 4), (torch.from_numpy(np.array(a)) for a in tasks(16, 40, 8))

    @torch.compile(backend="aot_eager")
    def loss(x, y):
        features = torch.tanh(network(x))
        fit = xglm.fit(features[:, :30], y[:, :30], "binomial", ridge=1.0)
        return torch.nn.functional.binary_cross_entropy(fit.predict(features[:, 30:]), y[:, 30:])

    began = time.perf_counter()
    loss(x, y).backward()
    return time.perf_counter() - began


def compile():
    table(["First training step under `torch.compile`"], [[seconds(_in_new_process("--compile"))]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", xglm.FitWarning)
    if sys.argv[1:2] == ["--first"]:
        print(_first_call(sys.argv[2]))
    elif sys.argv[1:] == ["--compile"]:
        print(_first_compiled_step())
    else:
        print(machine())
        for part in (first, gradients, scratch, scan, libraries, hard, compile):
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
