"""Each sample's size factor, on the host. The counts are sparse by columns, so that zeros cost nothing."""

from typing import Any, NamedTuple

import numpy as np

from xglm._errors import InputError

#: Robinson and Oshlack's shares, cut from each end of the genes' log ratios and of their mean log abundances.
_RATIOS_TRIMMED, _ABUNDANCES_TRIMMED = 0.3, 0.05
_QUARTILE = 0.75


class _Sample(NamedTuple):
    """The genes that a sample has seen, and their counts."""

    genes: Any
    counts: Any


def _samples(counts: Any) -> list[_Sample]:
    ends = counts.indptr[1:-1]
    return list(map(_Sample, np.split(counts.indices, ends), np.split(counts.data, ends)))


def log_tmm(counts: Any) -> Any:
    """Return the log of each library's size times its trimmed mean of M-values (Robinson and Oshlack, 2010)."""
    samples, reference = _samples(counts), np.zeros(counts.shape[0])
    chosen = samples[_most_typical(samples, np.unique(counts.indices).size)]
    reference[chosen.genes] = chosen.counts
    return np.array([np.log(own.counts.sum(dtype=float)) + _trimmed_mean(own, reference) for own in samples])


def _most_typical(samples: list[_Sample], seen: int) -> int:
    """Choose the sample whose upper quartile, as a share of its library, is nearest the mean of all.

    If most of the quartiles are 0, as with single cells, it is the one whose counts are spread most widely.
    """

    def quartile(counts: Any) -> float:
        ordered = np.concatenate([[0.0], np.sort(counts)])  # Its first entry stands for all the zeros.
        place = _QUARTILE * (seen - 1) - (seen - ordered.size)
        return float(np.interp(place, np.arange(ordered.size), ordered) / ordered.sum())

    quartiles = np.array([quartile(own.counts) for own in samples])
    if np.median(quartiles) == 0:
        return int(np.argmax([np.sqrt(own.counts, dtype=float).sum() for own in samples]))
    return int(np.argmin(np.abs(quartiles - quartiles.mean())))


def _trimmed_mean(sample: _Sample, reference: Any) -> float:
    """Average the log ratios of the genes that both have seen, each weighted by its binomial precision."""
    size, reference_size, both = sample.counts.sum(dtype=float), reference.sum(), reference[sample.genes] > 0
    own, other = sample.counts[both].astype(float), reference[sample.genes[both]]
    ratios = np.log2((own / size) / (other / reference_size))
    variances = (1 / own - 1 / size) + (1 / other - 1 / reference_size)
    abundances = np.log2(own / size) + np.log2(other / reference_size)
    kept = _is_central(ratios, _RATIOS_TRIMMED) & _is_central(abundances, _ABUNDANCES_TRIMMED) & (variances > 0)
    return float(np.log(2) * np.average(ratios[kept], weights=1 / variances[kept])) if kept.any() else 0.0


def _is_central(values: Any, share: float) -> Any:
    """Whether each value survives the trimming of that share from both ends. Equal values share their mean rank."""
    _, kind, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks, cut = (np.cumsum(ties) - (ties - 1) / 2)[kind], int(values.size * share)
    return (ranks >= cut + 1) & (ranks <= values.size - cut)


def log_median_ratio(counts: Any) -> Any:
    """Return the log of each sample's median ratio to the genes' geometric means (Anders and Huber, 2010)."""
    everywhere = np.flatnonzero(np.bincount(counts.indices) == counts.shape[1])
    if everywhere.size == 0:
        raise InputError('Every gene has a count of 0 in some sample, so there is no median ratio. Use method="tmm".')
    logs = np.log(counts[everywhere].toarray(), dtype=float)
    return np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
