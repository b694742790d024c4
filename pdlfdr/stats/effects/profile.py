"""Profile-likelihood intervals for the sign error rate, exaggeration, replication rate and power.

Each quantity is a ratio of two means over the distribution of |μ|, the true effects in standard
errors. That distribution is left free on a grid. The interval holds the ratio under every such
distribution that fits nearly as well as the best. So it is wide where the data cannot decide, for
example between no effect and a tiny effect, or on how many weak studies went unreported.

The exaggeration is defined in the unit of the estimates, but the model works in standard errors.
The two agree if each test is weighted by its standard error, so the exaggeration is computed from a
histogram with those weights.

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

# These rates describe a family, and are returned in this order.
NAMES = ("sign_error_rate", "exaggeration", "replication_rate", "mean_power")
EXAGGERATION = NAMES.index("exaggeration")
POWER = NAMES.index("mean_power")
# This is the grid of |μ|. Its second point is an effect that has a sign but a negligible size.
_EFFECTS = np.r_[0, 0.01, np.arange(0.4, 4.1, 0.4), 4.5, 5, 5.75, 6.5, 7.5, 10]
LARGEST_EFFECT = _EFFECTS[-1]
# These are the edges of the bins of |z|, where z has the same p-value as the test.
_EDGES = np.r_[np.arange(0, 4, 0.2), np.arange(4, 8.1, 0.5), np.inf]
_LEAST_P = 1e-15  # A smaller cut-off would lie beyond the bins, and is raised to this.
# The next two were tuned for the coverage of the intervals in tests/benchmarks/effects.py.
_TINY = 0.002  # Each effect on the grid has this pseudo-count when the bounds are computed.
_STABLE = 0.25  # A point estimate uses this larger pseudo-count, which makes it stable.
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
    """Bin each family's |z|, for ``Profile``.

    A test that is known only to lie in a range is spread evenly in p over that range. The range
    *spans* an edge if it reaches half a bin beyond that edge on both sides.

    Returns
    -------
    (3, n_families, n_bins) array
        The number of tests in each bin, the sum of their ``error``, and the number of ranges that
        span the bin's lower edge.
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
    sums = np.array([np.bincount(cell, weight, start[-1]) for weight in weights], float).reshape(
        3, -1, n
    )
    if points.low is None or points.high is None:
        return sums
    family = family[is_range]
    low, high, error = (values[is_range] for values in (points.low, points.high, error))
    largest, least = p_value(low), p_value(high)
    for bin_index, edge in enumerate(edges[family, :-1].T):
        beyond = ((p_value(edge) - least) / np.maximum(largest - least, 1e-300)).clip(0, 1)
        spans = np.minimum(edge - low, high - edge) > _EDGES[1] / 2
        added = [seg.sums(family, amount, len(edges)) for amount in (beyond, beyond * error, spans)]
        sums[..., bin_index] += added
        if bin_index:
            sums[:2, :, bin_index - 1] -= added[:2]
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
    """Tabulate what each effect on the grid predicts, for tests with ``df`` degrees of freedom.

    The sign error rate, exaggeration and replication rate describe the results with a p-value up to
    ``listed``. Under weights w on the grid, a rate is (numerator · w) / (denominator · w).

    Returns
    -------
    bins : (n_bins, n_effects) array
        The probability of each bin of |z|.
    passes : (n_effects,) array
        The probability of a p-value up to ``cut``.
    numerator, denominator : (4, n_effects) arrays
        The two sides of each rate in ``NAMES``.
    """
    from scipy.special import ndtr

    test = _Test.of(df)
    p_values = 2 * ndtr(-_edges(np.array([cut]))[0, :-1])
    beyond = np.array([*(test.tails(p).sum(axis=0) for p in p_values), _EFFECTS * 0])
    right_sign, wrong_sign = test.tails(listed)
    replicates = test.tails(REPLICATES_AT)
    numerator = [
        wrong_sign + right_sign * (_EFFECTS == 0),
        test.size(listed, of_t=of_t),
        right_sign * replicates[0] + wrong_sign * replicates[1],
        replicates.sum(axis=0),
    ]
    denominator = [
        right_sign + wrong_sign,
        _EFFECTS * (right_sign + wrong_sign),
        right_sign + wrong_sign,
        _EFFECTS * 0 + 1,
    ]
    bins = np.maximum(-np.diff(beyond, axis=0), 1e-30)
    passes = np.maximum(test.tails(cut).sum(axis=0), 1e-30)
    return bins, passes, np.array(numerator), np.maximum(denominator, 1e-300)


class Profile:
    """The likelihood of each family's ``histograms``."""

    def __init__(self, counts: Floats, off_grid: Floats, df: Floats, study: Study) -> None:
        """Set up the likelihood of the weights on the grid of effects.

        Parameters
        ----------
        counts : (3, n_families, n_bins) array
            The result of ``histograms``.
        off_grid : (2, n_families) array
            The sum of the amounts by which significant effects exceed ``LARGEST_EFFECT`` standard
            errors, and the sum of their squares.
        df : (n_families,) array
            The harmonic mean of each family's degrees of freedom.
        study : Study
            The description of the selection.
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
        # If many ranges span an edge, the counts on its two sides are unknown, so the two bins are
        # merged.
        is_dropped = counts[2] > _SPANNING * counts[0].sum(axis=1, keepdims=True)
        counts = counts[:2]
        if is_dropped.any():
            merged = np.arange(bins.shape[1])[:, None] == (~is_dropped).cumsum(axis=1)[:, None] - 1
            counts = (merged @ counts[..., None])[..., 0]
            bins = np.maximum(merged @ bins, 1e-30)
        totals = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
        self.off_grid = off_grid[0] / totals[1, :, 0]
        # This is a relative standard error.
        self.off_grid_error = np.sqrt(off_grid[1]) / np.maximum(off_grid[0], 1e-300)
        self.counts = counts / totals * totals[0] + 1e-9
        # Unreported tests are counted in the first bin, which then stands for every p-value above
        # the cut.
        if study.n_absent is not None:
            self.counts[..., 0] += study.n_absent
            self.off_grid *= totals[0, :, 0] / self.counts[0].sum(axis=1)
            fails = np.maximum(1 - passes, 1e-12)  # Anything smaller is rounding error.
            bins[:, 0] = np.where(study.n_absent[:, None] > 0, fails, bins[:, 0])
            chance = chance * 0 + 1
        self.likelihood = bins
        self.reported = (passes + (1 - passes) * chance[:, None])[:, None]

    def _weights(self, count: Floats, pseudo_count: float) -> Floats:
        alpha = np.full(len(_EFFECTS), pseudo_count)
        return weights.solve(self.likelihood, count, self.reported, alpha)

    def mean_power(self) -> Floats:
        """Estimate each family's mean power over all its tests, including unreported tests."""
        w = self._weights(self.counts[0], _STABLE)
        return np.asarray((self.numerator[:, POWER] * w).sum(axis=1))

    def bounds(self, critical_z: Floats) -> Floats:
        """Return the lower and upper bounds, as a (2, n_quantities, n_families) array.

        Each bound is the extreme of its ratio among the weights whose log likelihood is within
        ``critical_z`` ² / 2 of the best (Owen 2001). ``critical_z`` is (n_quantities, n_families).
        """
        shape = (2, *critical_z.shape)
        side, name, family = np.indices(shape).reshape(3, -1)
        # The weights are converted to shares of the reported tests, because the log likelihood is
        # concave in those shares.
        reported = self.reported[:, 0]
        start = np.array([self._weights(count, _TINY) for count in self.counts]) * reported
        likelihood = self.likelihood / reported[:, None]
        is_weighted = (name == EXAGGERATION).astype(np.intp)
        # The part of an effect that lies beyond the grid adds equally to the estimate and to the
        # truth, and so moves the exaggeration toward 1.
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
        return np.reshape(largest ** (2.0 * side - 1), shape)
