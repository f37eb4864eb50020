"""Differential expression with three samples against three, on simulated counts. Needs the extras formula and plot."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

import xglm

rng = np.random.default_rng(0)
genes, treated = 12_000, np.array([0, 0, 0, 1, 1, 1])
level = np.exp(rng.normal(3.5, 2, (genes, 1)))
change = np.where(rng.random((genes, 1)) < 0.08, rng.normal(0, 1.5, (genes, 1)), 0)
theta = 1 / ((0.03 + 1 / level) * rng.lognormal(0, 0.4, (genes, 1)))
mean = level * np.exp(change * treated) * rng.uniform(0.6, 1.5, 6)
counts = pd.DataFrame(rng.negative_binomial(theta, theta / (theta + mean)), pd.Index(range(genes), name="gene"))
counts = counts.rename(index="gene{}".format)
samples = pd.DataFrame({"treated": treated})

counts = counts[counts.sum(axis=1) >= 10]  # Genes that are barely seen cannot be hits.
x, offset = xglm.design("~ treated", samples), np.log(xglm.size_factors(counts))
dispersion = xglm.estimate_dispersion(x, counts, offset=offset)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", xglm.FitWarning)  # Some genes are silent in one group. What follows allows that.
    fit = xglm.fit(x, counts, xglm.NegativeBinomial(dispersion.trend), offset=offset)

table = pd.DataFrame({"mean": counts.mean(axis=1), "p_value": fit.moderated().test("treated").p_value})
table["log2_fold"] = fit.shrunk("treated").coef[:, -1] / np.log(2)
table["adjusted"] = false_discovery_control(table.p_value)
hits = table[table.adjusted < 0.05]
print(hits.nsmallest(10, "p_value"))
false = np.mean(change[hits.index.str.removeprefix("gene").astype(int)] == 0)
print(f"\n{len(hits)} genes at a false discovery rate of 5%. Of those, {false:.1%} are false.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, colour in (("own", "0.75"), ("trend", "C3")):
    left.plot(table["mean"], np.maximum(1 / getattr(dispersion, name), 1e-3), ".", ms=2, color=colour, label=name)
left.set(xscale="log", yscale="log", xlabel="mean count", ylabel="1 / theta, from 0.001 up")
left.legend(markerscale=5)
for rows, colour in ((table, "0.75"), (hits, "C3")):
    right.plot(rows["mean"], rows.log2_fold, ".", ms=2, color=colour)
right.set(xscale="log", xlabel="mean count", ylabel="shrunk log2 fold change", title="Hits in red")
figure.savefig("genes.png", dpi=110)
print("The picture is in genes.png.")
