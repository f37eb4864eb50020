"""A case-control scan with rare variants and missing calls, on simulated data. Needs the extras frames and plot."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import expit
from scipy.stats import false_discovery_control

import xglm

rng = np.random.default_rng(0)
variants, people, missing = 2000, 3000, -127
covariates = rng.normal(size=(people, 4))  # Age, and some principal components.
frequency = 10 ** rng.uniform(-2.7, -0.3, (variants, 1))
genotypes = rng.binomial(2, frequency, (variants, people)).astype(np.int8)
causal = rng.choice(np.flatnonzero(frequency > 0.1), 4, replace=False)
risk = 0.4 * covariates[:, 0] + 0.6 * (genotypes[causal] - 2 * frequency[causal]).sum(axis=0)
cases = rng.random(people) < expit(risk - 2.3)
genotypes[rng.random(genotypes.shape) < 0.02] = missing

calls = {"missing_code": missing, "missing": "mean"}
found = xglm.associate(covariates, genotypes, cases, "binomial", test="saddlepoint", **calls)
table = found.to_frame().dropna()  # A variant that nobody carries has no test.
table["adjusted"] = false_discovery_control(table.p_value)

# Only the best are fitted in full, for their odds ratios and to see whether age changes their effects.
best = table.nsmallest(6, "p_value")[["fit", "p_value", "adjusted"]]
refit = partial(xglm.associate, covariates, genotypes[best.fit], cases, "binomial", firth="fallback", **calls)
print(best.assign(odds_ratio=np.exp(refit().coef), p_with_age=refit(interaction=covariates[:, 0]).p_value))
print(f"\nThe causal variants are {sorted(causal.tolist())}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), width_ratios=(2, 1), layout="constrained")
height = -table.log_p_value / np.log(10)
left.scatter(table.fit, height, s=8, c=np.where(table.adjusted < 0.05, "C3", "0.6"))
left.set(xlabel="variant", ylabel="−log10 p", title="Hits in red")
right.plot(-np.log10((np.arange(len(table), 0, -1) - 0.5) / len(table)), np.sort(height), ".", color="0.4")
right.axline((0, 0), slope=1, color="C0", linewidth=0.8)
right.set(xlabel="expected −log10 p", ylabel="observed")
figure.savefig("variants.png", dpi=110)
print("The picture is in variants.png.")
