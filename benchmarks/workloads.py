"""The benchmark's data sets. Predictors are standard normal, and coefficient counts include the intercept."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit

import xglm


@dataclass(frozen=True)
class Workload:
    family: str
    x: np.ndarray
    y: np.ndarray
    candidates: np.ndarray | None = None
    options: dict = field(default_factory=dict)

    @property
    def fits(self):
        return len(self.candidates) if self.candidates is not None else len(self.y) if self.y.ndim == 2 else 1

    def member(self, i):
        """One fit's design, without the intercept, and its response."""
        x = self.x[i] if self.x.ndim == 3 else self.x
        if self.candidates is not None:
            x = np.column_stack([x, self.candidates[i]])
        return x, self.y[i] if self.y.ndim == 2 else self.y

    def converted(self, convert):
        options = {k: convert(v) if isinstance(v, np.ndarray) else v for k, v in self.options.items()}
        candidates = None if self.candidates is None else convert(self.candidates)
        return Workload(self.family, convert(self.x), convert(self.y), candidates, options)

    def fit(self):
        options = dict(self.options)
        family = xglm.NegativeBinomial(options.pop("theta")) if "theta" in options else self.family
        if self.candidates is None:
            return xglm.fit(self.x, self.y, family, **options)
        return xglm.scan(self.x, self.candidates, self.y, family, **options)


def _coefficients(rng, *shape):
    """Of a size that gives η a standard deviation of about 1."""
    return rng.standard_normal(shape) / np.sqrt(shape[-1])


def _bernoulli(rng, eta):
    return (rng.random(eta.shape) < expit(eta)).astype(float)


def designs(fits=10_000, size=6, rows=200):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((fits, rows, size - 1))
    return Workload("binomial", x, _bernoulli(rng, (x @ _coefficients(rng, fits, size - 1)[..., None])[..., 0]))


def responses(fits=20_000, size=8):
    rng = np.random.default_rng(2)
    x = rng.standard_normal((200, size - 1))
    return Workload("poisson", x, rng.poisson(np.exp(1 + _coefficients(rng, fits, size - 1) / 2 @ x.T)).astype(float))


def scan(fits=2_000):
    rng = np.random.default_rng(3)
    x = rng.standard_normal((5_000, 10))
    genotypes = np.stack([rng.binomial(2, share, 5_000).astype(np.int8) for share in rng.uniform(0.05, 0.5, fits)])
    return Workload("binomial", x, _bernoulli(rng, x @ _coefficients(rng, 10)), genotypes)


def tall(rows=1_000_000, size=50):
    rng = np.random.default_rng(4)
    x = rng.standard_normal((rows, size - 1))
    return Workload("binomial", x, _bernoulli(rng, x @ _coefficients(rng, size - 1)))


def tiny():
    return tall(100, 4)


def negative_binomial(fits=20_000):
    rng = np.random.default_rng(5)
    x, offset = rng.standard_normal((200, 7)), rng.normal(0, 0.3, 200)
    theta = rng.uniform(1, 10, (fits, 1))
    mean = np.exp(2 + offset + _coefficients(rng, fits, 7) / 2 @ x.T)
    y = rng.poisson(mean * rng.gamma(theta, 1 / theta, mean.shape)).astype(float)
    return Workload("negative_binomial", x, y, options={"offset": offset})


def genes(fits=64_000):
    """Counts shaped like a bulk RNA-seq experiment: four cell lines, each treated and not, with a theta for each gene.

    About half the genes have only zeros, and a sixth are separated.
    """
    rng = np.random.default_rng(7)
    x = np.column_stack([np.repeat(np.eye(4)[:, 1:], 2, axis=0), np.arange(8) % 2])
    offset = rng.normal(17, 0.2, 8)
    kinds = rng.choice(3, fits, p=[0.42, 0.33, 0.25])  # Silent, barely seen, and expressed.
    level = np.choose(kinds, [-np.inf, rng.normal(-0.5, 1.5, fits), rng.normal(5.5, 2, fits)])
    mean = np.exp(level[:, None] + offset - 17 + rng.normal(0, 0.3, (fits, 4)) @ x.T)
    theta = 1 / (0.01 + 0.13 / (1 + np.exp(level) / 10))
    y = rng.poisson(mean * rng.gamma(theta[:, None], 1 / theta[:, None], mean.shape)).astype(np.int32)
    return Workload("negative_binomial", x, y, options={"offset": offset, "theta": theta})


def paired_genes(fits=10_000, donors=20):
    """Each donor before and after a treatment. The genes have been filtered, but a tenth still lack some donor."""
    rng = np.random.default_rng(12)
    x = np.column_stack([np.repeat(np.eye(donors)[:, 1:], 2, axis=0), np.arange(2 * donors) % 2])
    offset, level = rng.normal(17, 0.2, len(x)), np.maximum(rng.normal(4, 2.2, (fits, 1)), 0)
    change = np.where(rng.random((fits, 1)) < 0.15, rng.normal(0, 0.6, (fits, 1)), 0)
    mean = np.exp(level + offset - 17 + np.repeat(rng.normal(0, 0.4, (fits, donors)), 2, axis=1) + change * x[:, -1])
    theta = rng.lognormal(0, 0.4, (fits, 1)) / (0.04 + 0.2 / (1 + np.exp(level) / 10))
    y = rng.poisson(mean * rng.gamma(theta, 1 / theta, mean.shape)).astype(np.int32)
    return Workload("negative_binomial", x, y, options={"offset": offset})


def cells(fits=400):
    """Single-cell counts: 3,000 cells in eight clusters of very unequal sizes, 89% zeros, and theta to be estimated."""
    rng = np.random.default_rng(8)
    clusters = np.repeat(np.eye(8), [900, 800, 600, 400, 200, 74, 20, 6], axis=0)
    offset = rng.normal(0, 0.4, len(clusters))
    mean = np.exp(rng.normal(-3.0, 1.35, (fits, 1)) + rng.normal(0, 0.6, (fits, 8)) @ clusters.T + offset)
    theta = np.exp(rng.normal(0.3, 0.6, (fits, 1)))
    y = rng.poisson(mean * rng.gamma(theta, 1 / theta, mean.shape)).astype(np.int32)
    return Workload("negative_binomial", clusters[:, 1:], y, options={"offset": offset})


MISSING_CALL = -127


def genotypes(rng, variants, people, rare=0.25, missing=0.02):
    """Doses as int8. A rare variant has a frequency from 0.05% to 1%, and a common one from 5% to 50%."""
    doses = np.empty((variants, people), np.int8)
    for row in doses:
        frequency = 10 ** rng.uniform(-3.3, -2) if rng.random() < rare else rng.uniform(0.05, 0.5)
        row[:] = np.where(rng.random(people) < missing, MISSING_CALL, rng.binomial(2, frequency, people))
    return doses


def case_control(variants=4_000):
    """5,000 people, 4% of them cases, with ten covariates and 2% of the calls missing."""
    rng = np.random.default_rng(9)
    x = rng.standard_normal((5_000, 10))
    return Workload(
        "binomial", x, _bernoulli(rng, x @ _coefficients(rng, 10) / 2 - 3.3), genotypes(rng, variants, 5_000)
    )


def biobank(variants=128, people=120_000):
    """1% cases, and age, sex, 20 principal components and 22 centres. No case carries a quarter of the variants."""
    rng = np.random.default_rng(13)
    centres = np.eye(22)[rng.integers(22, size=people)][:, 1:]
    age, sex = rng.integers(40, 70, people), rng.integers(2, size=people)
    x = np.column_stack([age, sex, rng.normal(0, 0.005, (people, 20)), centres])
    y = _bernoulli(rng, 0.04 * (age - 55) + 0.3 * sex + 20 * x[:, 2] - 4.85)
    doses = genotypes(rng, variants, people, rare=0.33, missing=0)
    for row in doses[::4]:
        row[:] = 0
        row[rng.choice(np.flatnonzero(y == 0), rng.integers(5, 100), replace=False)] = 1
    return Workload("binomial", x, y, doses)


def traits(variants=4_000):
    """200 normal traits of 500 people, with 20 covariates. Each is tested against every variant."""
    rng = np.random.default_rng(10)
    x = rng.standard_normal((500, 20))
    y = _coefficients(rng, 200, 20) @ x.T + rng.standard_normal((200, 500))
    return Workload("gaussian", x, y[:, None, :], genotypes(rng, variants, 500, rare=0, missing=0))


FACTORS = {"many factors": (700_000, [100, 120, 50, 15, 12, 6, 2]), "one large factor": (200_000, [3_000, 15, 2])}


def policies(rows, levels, trouble=None):
    """A frame of claims, with an offset, a numeric column and factors whose levels differ tenfold in size."""
    import pandas as pd  # Not at the top: gpu.py reads this file, and runs without pandas.

    rng = np.random.default_rng(11)
    columns = {"age": rng.uniform(18, 80, rows), "log_years": np.log(rng.uniform(0.2, 4, rows))}
    eta, codes = columns["log_years"] + columns["age"] / 100 - 1, []
    for count in levels:
        shares = rng.uniform(0.2, 2, count)
        codes.append(rng.choice(count, rows, p=shares / shares.sum()))
        eta = eta + rng.normal(0, 0.2, count)[codes[-1]]
    claims = rng.poisson(np.exp(eta))
    if trouble in ("no events", "both"):
        claims[(codes[0] % 10 == 0) | (codes[1] == 7)] = 0
    if trouble in ("nested", "both"):
        codes[-2] = codes[0] % levels[-2]
    factors = {f"f{j}": pd.Categorical(own) for j, own in enumerate(codes)}
    return pd.DataFrame(columns | factors | {"claims": claims})


MAIN = {"designs": designs, "responses": responses, "scan": scan, "tall": tall, "tiny": tiny}


def variants(name, plain):
    """Harder forms of a workload, one at a time: (label, workload, whether it must stay within 3 times)."""
    rng = np.random.default_rng(6)
    if plain.family == "binomial":
        yield "probit link", replace(plain, options={"link": "probit"}), True
    options = {"weights": rng.uniform(0.5, 2, plain.y.shape), "offset": rng.normal(0, 0.1, plain.y.shape)}
    yield "weights and an offset", replace(plain, options=options), True
    x = plain.x.copy()
    x[..., 0] = 2010 + np.round(5 * x[..., 0])
    yield "a column of years", replace(plain, x=x), True
    yield "Fortran order", plain.converted(np.asfortranarray), True
    if name in ("responses", "scan"):
        x = plain.x.copy()
        x[:, :3] = np.eye(3)[rng.integers(3, size=len(x))]
        yield "rank-deficient dummies", replace(plain, x=x), True
    if name in ("designs", "responses"):
        y = plain.y.copy()
        y[::100] = plain.x[::100, :, 0] > 0 if name == "designs" else 0
        yield "1% slow (separated)", replace(plain, y=y), True
    if name == "designs":
        x = plain.x.copy()
        x[::100, :, 1] = x[::100, :, 0]
        yield "1% rank-deficient", replace(plain, x=x), True
    if name == "scan":
        candidates = plain.candidates.copy()
        candidates[::100] = 1
        yield "1% rank-deficient", replace(plain, candidates=candidates), True
        x = plain.x.copy()
        x[:, 0] = (plain.y == 0) & (rng.random(len(x)) < 0.01)
        yield "a site with no cases", replace(plain, x=x), True
    yield "float32", plain.converted(lambda a: a.astype(np.float32) if a.dtype == float else a), False
    if name in ("designs", "responses"):
        yield "p = 30", MAIN[name](size=30), False
