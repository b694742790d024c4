"""Intervals for what a literature's significant results are worth, by profile likelihood.

Each quantity is a ratio of two means over the distribution of |μ|, the true effects in standard
errors. That distribution is left free on a grid. The interval holds the ratio under every such
distribution that fits nearly as well as the best, so it is wide for whatever the data cannot tell
apart: no effect from a tiny one, or how many weak studies went unreported.

The exaggeration is in the estimates' unit. It equals that in standard errors among tests that are
weighted by their standard errors, and so rests on a histogram with those weights.

References
----------
Bartoš and Schimmack (2022), Z-curve 2.0, Meta-Psychology 6, MP.2021.2720.
Owen (2001), Empirical Likelihood, chapter 2.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.weights import p_value
from pdlfdr.stats.effects import largest_ratio, weights
from pdlfdr.stats.effects.bayes import REPLICATES_AT
from pdlfdr.stats.effects.families import Study
from pdlfdr.stats.effects.likelihood import critical_t
from pdlfdr.stats.effects.points import WIDEST, Points, df_place

# The rates that describe a family, in the order in which they are returned.
NAMES = ("sign_error_rate", "exaggeration", "replication_rate", "mean_power")
EXAGGERATION = NAMES.index("exaggeration")
POWER = NAMES.index("mean_power")
# The grid of |μ|. Its second point is an effect that is as good as none.
_EFFECTS = np.r_[0, 0.01, np.arange(0.4, 4.1, 0.4), 4.5, 5, 5.75, 6.5, 7.5, 10]
LARGEST_EFFECT = _EFFECTS[-1]
# The bins of the z that has each test's p-value.
_EDGES = np.r_[np.arange(0, 4, 0.2), np.arange(4, 8.1, 0.5), np.inf]
_LEAST_P = 1e-15  # a stricter cut lies beyond those bins, and is taken as this
# These were chosen for the coverage in tests/benchmarks/effects.py.
_TINY = 0.002  # the pseudo-count of each effect, for the bounds
_STABLE = 0.25  # and for a stable estimate
_SPANNING = 0.01  # An edge is dropped if the ranges of this share of the tests span it.
_N_RATIOS = 300  # A t is averaged over so many values of log(s / σ), which reach ``_LEAST_P``.


def _edges(cut: Floats) -> Floats:
    """Each family's bins, with the edge that is nearest to its cut moved onto it."""
    critical = critical_t(cut, None)
    edges = np.tile(_EDGES, (len(cut), 1))
    nearest = 1 + np.abs(_EDGES[1:-1] - critical[:, None]).argmin(axis=1)
    edges[np.arange(len(cut)), nearest] = critical
    return edges


def _cut(study: Study) -> Floats:
    return (
        np.full(study.n_families, REPLICATES_AT) if study.cut is None else study.cut.clip(_LEAST_P)
    )


def histograms(points: Points, error: Floats, study: Study) -> Floats:
    """The counts of |z|; the sums of the tests' errors; and the ranges that span each lower edge.

    A range is spread evenly in p. It spans an edge if it reaches half a bin beyond, on both sides.

    Returns
    -------
    array of (3, n_families, n_bins)
    """
    n = len(_EDGES) - 1
    family = points.family
    size = np.abs(points.z)
    if study.chance is not None:  # Rounding must not carry a test across the cut.
        size = np.maximum(size, (critical_t(_cut(study), None) * (study.chance == 0))[family])
    start = np.arange(study.n_families + 1) * n
    edges = _edges(_cut(study))
    cell = seg.search(edges[:, :-1].ravel(), start, size * (1 + 1e-9), family, "right") - 1
    is_range = points.is_range
    weights = ~is_range, ~is_range * error, 0 * error
    sums = np.array([np.bincount(cell, w, start[-1]) for w in weights], float).reshape(3, -1, n)
    if points.low is None or points.high is None:
        return sums
    family = family[is_range]
    low, high, error = (values[is_range] for values in (points.low, points.high, error))
    largest, least = p_value(low), p_value(high)
    for b, edge in enumerate(edges[family, :-1].T):
        beyond = ((p_value(edge) - least) / np.maximum(largest - least, 1e-300)).clip(0, 1)
        spans = np.minimum(edge - low, high - edge) > _EDGES[1] / 2
        added = [seg.sums(family, v, len(edges)) for v in (beyond, beyond * error, spans)]
        sums[..., b] += added
        if b:
            sums[:2, :, b - 1] -= added[:2]
    return sums.clip(0)


class _Test(NamedTuple):
    """A t test, as values of s / σ with their probabilities; for a z test, the one value 1."""

    df: Floats | None
    ratio: Floats
    weight: Floats

    @classmethod
    def of(cls, df: float) -> _Test:
        if np.isinf(df):
            return cls(None, np.ones((1, 1)), np.ones(1))
        reach = np.sqrt(-np.log(_LEAST_P) / df)
        x = np.linspace(-reach - reach**2, min(reach, 3), _N_RATIOS)
        weight = np.exp(df * (x - np.expm1(2 * x) / 2))
        return cls(np.array(df), np.exp(x)[:, None], weight / weight.sum())

    def tails(self, p: float) -> Floats:
        """For each effect, the chance of this p-value or less: with its sign, and against it."""
        from scipy.special import ndtr

        cut = critical_t(p, self.df) * self.ratio
        return np.array([self.weight @ ndtr(side * _EFFECTS - cut) for side in (1, -1)])

    def size(self, p: float, *, of_t: bool) -> Floats:
        """The mean of |estimate| / σ, or of |t|, counting results with a larger p-value as 0."""
        from scipy.special import ndtr

        mu = _EFFECTS
        cut = critical_t(p, self.df) * self.ratio
        height = np.exp(-0.5 * (cut - mu) ** 2) + np.exp(-0.5 * (cut + mu) ** 2)
        size = mu * (ndtr(mu - cut) - ndtr(-mu - cut)) + height / np.sqrt(2 * np.pi)
        return np.asarray(
            self.weight @ (np.minimum(size / self.ratio, 2 * mu[-1]) if of_t else size)
        )


def _design(df: float, cut: float, listed: float, *, of_t: bool) -> tuple[Floats, ...]:
    """Under each effect: the chances of the bins and of passing the cut; and the rates' two sides.

    The rates are those of the results with a p-value up to ``listed``.
    """
    from scipy.special import ndtr

    test = _Test.of(df)
    p_values = 2 * ndtr(-_edges(np.array([cut]))[0, :-1])
    beyond = np.array([*(test.tails(p).sum(axis=0) for p in p_values), _EFFECTS * 0])
    right, wrong = test.tails(listed)
    again = test.tails(REPLICATES_AT)
    numerator = [
        wrong + right * (_EFFECTS == 0),
        test.size(listed, of_t=of_t),
        right * again[0] + wrong * again[1],
        again.sum(axis=0),
    ]
    denominator = [right + wrong, _EFFECTS * (right + wrong), right + wrong, _EFFECTS * 0 + 1]
    bins = np.maximum(-np.diff(beyond, axis=0), 1e-30)
    passes = np.maximum(test.tails(cut).sum(axis=0), 1e-30)
    return bins, passes, np.array(numerator), np.maximum(denominator, 1e-300)


class Profile:
    """The likelihood of each family's ``histograms``."""

    def __init__(self, counts: Floats, off_grid: Floats, df: Floats, study: Study) -> None:
        """``df`` is each family's harmonic mean.

        ``off_grid`` has its sum of the significant effects' excess over ``LARGEST_EFFECT`` errors,
        and then the sum of the squares.
        """
        from scipy.special import ndtr

        cut = _cut(study)
        chance = np.ones(len(cut)) if study.chance is None else study.chance
        # Under a stricter cut than .05, the significant rows are those that pass it.
        listed = np.where(chance > 0, REPLICATES_AT, np.minimum(cut, REPLICATES_AT))
        keys = np.column_stack([(5 * df_place(df)).round(), cut, listed])
        _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        designs = [_design(df[g], cut[g], listed[g], of_t=not study.has_se) for g in first]
        designs = designs or [_design(np.inf, REPLICATES_AT, REPLICATES_AT, of_t=False)]
        bins, passes, self.numerator, self.denominator = (
            np.array(column)[which.ravel()] for column in zip(*designs, strict=True)
        )
        if study.width is not None and (is_gradual := study.width > 0).any():
            edges = _edges(cut)[is_gradual, :-1]
            middle = edges + np.diff(edges, append=edges[:, -1:] + 1) / 2
            beyond = middle - critical_t(cut[is_gradual, None], None)
            rise = ndtr(beyond / study.width[is_gradual, None])
            passes[is_gradual] = (rise[:, None] @ bins[is_gradual])[:, 0]
        # An edge is dropped where the counts on its two sides are guesses.
        is_dropped = counts[2] > _SPANNING * counts[0].sum(axis=1, keepdims=True)
        counts = counts[:2]
        if is_dropped.any():
            merged = np.arange(bins.shape[1])[:, None] == (~is_dropped).cumsum(axis=1)[:, None] - 1
            counts = (merged @ counts[..., None])[..., 0]
            bins = np.maximum(merged @ bins, 1e-30)
        totals = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
        self.off_grid = off_grid[0] / totals[1, :, 0]
        self.off_grid_error = np.sqrt(off_grid[1]) / np.maximum(off_grid[0], 1e-300)  # relative
        self.counts = counts / totals * totals[0] + 1e-9
        if study.n_absent is not None:  # Those are counted in the first bin, as "under the cut".
            self.counts[..., 0] += study.n_absent
            self.off_grid *= totals[0, :, 0] / self.counts[0].sum(axis=1)
            fails = np.maximum(1 - passes, 1e-12)  # Anything smaller is rounding error.
            bins[:, 0] = np.where(study.n_absent[:, None] > 0, fails, bins[:, 0])
            chance = chance * 0 + 1
        is_shared = len(first) == 1 and study.n_absent is None and not is_dropped.any()
        self.likelihood = bins[0] if is_shared else bins
        self.reported = (passes + (1 - passes) * chance[:, None])[:, None]

    def _weights(self, count: Floats, pseudo_count: float) -> Floats:
        alpha = np.full(len(_EFFECTS), pseudo_count)
        return weights.solve(self.likelihood, count, self.reported, alpha)

    def mean_power(self) -> Floats:
        """For each family, the estimate that needs no count of the tests that were left out."""
        w = self._weights(self.counts[0], _STABLE)
        return np.asarray((self.numerator[:, POWER] * w).sum(axis=1))

    def bounds(self, critical_z: Floats) -> Floats:
        """Lower or upper x quantity x family. ``critical_z`` is quantity x family.

        Each bound is the extreme of its ratio among the weights whose log likelihood is within
        ``critical_z`` ² / 2 of the best.
        """
        shape = (2, *critical_z.shape)
        side, name, family = np.indices(shape).reshape(3, -1)
        # On the scale of the reported tests, the log likelihood is concave in the weights.
        reported = self.reported[:, 0]
        start = np.array([self._weights(count, _TINY) for count in self.counts]) * reported
        likelihood = self.likelihood / reported[:, None]
        is_weighted = (name == EXAGGERATION).astype(np.intp)
        # The more lies beyond the grid, the nearer to 1 is the exaggeration.
        margin = np.minimum(critical_z[name, family] * self.off_grid_error[family], WIDEST)
        excess = is_weighted * self.off_grid[family] * np.exp((1 - 2 * side) * margin)
        numerator, denominator = (
            values[family, name] / reported[family] + excess[:, None]
            for values in (self.numerator, self.denominator)
        )
        is_upper = side[:, None] == 1
        largest = largest_ratio.solve(
            np.where(is_upper, numerator, denominator),
            np.where(is_upper, denominator, numerator),
            likelihood[family],
            self.counts[is_weighted, family],
            (start / start.sum(axis=2, keepdims=True))[is_weighted, family],
            critical_z[name, family] ** 2 / 2,
        )
        return np.asarray(largest ** (2.0 * side - 1)).reshape(shape)
