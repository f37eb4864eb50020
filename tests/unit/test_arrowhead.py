"""An arrow gives what the dense matrix gives, and keeps its form where the fit relies on that."""

import numpy as np
import pytest

from xglm_backends import named
from xglm_backends.numpy.arrowhead import Arrow, Split

SIZE = 40
SPLIT = Split.of(~np.isin(np.arange(SIZE), [0, 7, 8, 39]))
RNG = np.random.default_rng(0)
VECTOR, MATRIX = RNG.uniform(1, 2, (2, SIZE)), RNG.normal(size=(2, SIZE, SIZE))
MASK = VECTOR > 1.4


def arrow(seed, rank):
    shapes = [(36, 1), (36, 4), (4, 36), (4, 4), (36, rank), (rank, 36)]
    rng = np.random.default_rng(seed)
    return Arrow(SPLIT, *(rng.normal(size=(2, *shape)) for shape in shapes))


KEEP_THE_FORM = [
    lambda a, b: a + b.mT,
    lambda a, b: a - 2 * b,
    lambda a, b: a @ b,
    lambda a, b: a * VECTOR[:, None, :] / VECTOR[:, :, None],
    lambda a, b: np.where(MASK[:, None, :], a, b),
    lambda a, b: np.where(MASK[:, :, None], a, 0.0),
    lambda a, b: np.where(MASK[:, :1, None], a, b),
    lambda a, b: np.concatenate([a, b[:1, ...]], axis=0),
    lambda a, b: np.take(a, [1, 1, 0], axis=0),
    lambda a, b: np.broadcast_to(a[1:, None], (3, 2, SIZE, SIZE)).reshape((6, SIZE, SIZE)),
    lambda a, b: np.zeros_like(a) + b,
]
OTHERS = [
    lambda a, b: abs(a) > 0.5,
    lambda a, b: a * b,
    lambda a, b: 1 - a,
    lambda a, b: np.where(a > 0, b, MATRIX),
    lambda a, b: a * MATRIX + MATRIX,
    lambda a, b: MATRIX @ a @ MATRIX[..., :3],
    lambda a, b: np.vecdot(a, b),
    lambda a, b: np.vecdot(a, VECTOR[:, None, :]),
    lambda a, b: a.diagonal(0, -2, -1),
    lambda a, b: [a[:, 3, :], a[:, :, 7], a[:, :2, :][:, 1], a[:, 1:, :][:, 4]],
    lambda a, b: a[:, 0, 0],
    lambda a, b: [ufunc.reduce(-abs(a), axis=axis) for ufunc in (np.add, np.maximum) for axis in (1, 2)],
    lambda a, b: np.logical_or.reduce(a > 3, axis=(1, 2)),
    lambda a, b: np.add.reduce(a, axis=None),
    lambda a, b: np.linalg.inv(a),
]


@pytest.mark.parametrize("ranks", [(0, 0), (2, 0), (0, 1), (2, 3)])
@pytest.mark.parametrize("operation", KEEP_THE_FORM + OTHERS)
def test_operations(operation, ranks):
    a, b = arrow(1, ranks[0]), arrow(2, ranks[1])
    found = operation(a, b)
    np.testing.assert_allclose(np.asarray(found), operation(np.asarray(a), np.asarray(b)), 1e-9, 1e-11)
    assert isinstance(found, Arrow) or operation in OTHERS


@pytest.mark.parametrize("rank", [0, 2])
def test_the_inverse_cholesky_factor(rank):
    backend, half = named("sparse"), arrow(3, rank) * np.isin(np.arange(SIZE), SPLIT.first)[:, None]
    gram = half.mT @ half + backend.eye(SIZE, VECTOR)
    root = np.asarray(backend.inverse_cholesky(gram))
    np.testing.assert_allclose(root @ root.mT, np.linalg.inv(gram), 1e-8, 1e-12)
    np.testing.assert_allclose(-2 * np.log(root.diagonal(0, 1, 2)).sum(axis=1), np.linalg.slogdet(gram)[1])
