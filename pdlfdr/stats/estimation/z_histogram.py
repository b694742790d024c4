"""The histogram of |z| that selection is estimated from.

Published p-values are rounded, typed as bounds, or computed from rounded estimates. Each of these
would pass for selection in a plain histogram, so the counts here allow for them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import MIN_TIES, Reporting, has_two_decimals
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import Imputation
from pdlfdr.stats.arrays.weights import p_value, z_score

# Near the threshold, a bin has this width in z. Narrower bins were no more accurate in the
# simulations TUNED_ON of tests/benchmarks/selection.py.
BIN_WIDTH = 0.25
# These are the edges of the bins, relative to the threshold's z. Far from the threshold the bins
# are twice as wide, because they say little about selection and rounding distorts them most. Wide
# bins also continue from the lowest of these edges down to z = 0.
_EDGES = BIN_WIDTH * np.array([-4, -3, -2, -1, 1, 2, 3, 4, 5, 7, 9])
# Authors print the tightest of these bounds that holds, so "< .05" lies above .01.
_USUAL_BOUNDS = np.array([0, 0.001, 0.01, 0.05])
# Many authors write "ns" only for large p-values, as in "F < 1, ns", which means p > .317. These
# are the p-values above which such rows may start.
_TYPED_ABOVE = (0.2, 0.317, 0.5)
# A z that is computed from a rounded estimate and a rounded standard error often equals a simple
# ratio, such as 0.04 / 0.02 = 2. To detect such a heap, the count at each ratio is compared with
# the counts 0.1 to either side, which would be as large if z itself had been rounded. Each count is
# taken in a window of ±0.0001.
_SIMPLE_RATIOS = np.arange(1, 9) / 2
_RATIO_WINDOWS = _SIMPLE_RATIOS[:, None, None] + [[0], [-0.1], [0.1]] + [1e-4, -1e-4]


class ZBins(NamedTuple):
    """This class defines bins of |z|, from 0 up. The last bin has no upper end."""

    threshold: float  # Reporting may change at this p-value.
    is_rounded: bool  # This is true if the edges must suit p-values with two decimals.

    @property
    def p(self) -> Floats:
        """Return the edges as p-values, from 1 down to 0."""
        return _edges(self)

    @property
    def z(self) -> Floats:
        return z_score(self.p)

    def of(self, p: Floats) -> Ints:
        """Return the bin of each p-value."""
        return (-self.p[1:-1]).searchsorted(-p, "right")


@cache
def _edges(bins: ZBins) -> Floats:
    """Return the edges as p-values. Only the threshold may lie on a commonly printed value."""
    centre = float(z_score(bins.threshold))
    z = np.append(np.arange(centre + _EDGES[0], 0, -2 * BIN_WIDTH)[1:], centre + _EDGES)
    p = p_value(z[z > BIN_WIDTH / 2])
    unit = 0.01 if bins.is_rounded else 0.001
    border = (np.floor(p / unit) + 0.5) * unit
    p = np.where(p > unit / 3, border, p)
    middle = [bins.threshold]
    if bins.is_rounded:  # These are the ends of the rounding interval that holds the threshold.
        middle = list((round(bins.threshold / unit) + np.array([-0.5, 0.5])) * unit)
    return np.unique(np.r_[0, p, middle, 1].clip(0, 1))[::-1].copy()


class Histogram(NamedTuple):
    """This class holds the counts of one family in bins of |z|."""

    bins: ZBins
    # The shape is (n_versions, n_bins). Each version places the censored rows in a different way,
    # as ``Printed._spread`` describes.
    counts: Floats
    is_used: Bools  # This marks the bins whose counts can be trusted.
    # This is the number of rows divided by the number of exact p-values, on whichever side of the
    # threshold that ratio is larger.
    rows_per_exact: float


@dataclass(frozen=True)
class Printed:
    """This class holds the p-values of some families as they were printed, on the
    analysed scale.
    """

    exact: Sample
    below: Sample | None  # This holds the rows given as "< x", each at its x.
    above: Sample | None  # This holds the rows given as "> x" or "ns", each at its x.
    reporting: Reporting
    n_rows: Floats
    largest: Floats  # A family's tests above this p-value are absent. It is 1 if none are.
    df: Floats  # This is the harmonic mean of a family's degrees of freedom, or NaN.

    @classmethod
    def of(
        cls,
        observed: Sample,
        reporting: Reporting,
        typed: Sample | None = None,
        imputation: Imputation | None = None,
        df: Floats | None = None,
    ) -> Printed:
        """Separate the exact p-values from the censored ones.

        ``observed`` holds all the rows, and ``typed`` the rows among them that were given as "< x".
        """
        exact = observed if imputation is None else imputation.known
        below, above = typed, None
        if typed is not None:
            exact = exact.without(typed)
        if imputation is not None:
            below, above = imputation.at_bounds(typed)
        largest = np.where(observed.absent > 0.5, observed.largest, 1.0)
        df = np.full(observed.n_families, np.nan) if df is None else df
        reporting = replace(reporting, ranges=None)
        return cls(exact, below, above, reporting, observed.present, largest, df)

    def pooled(self, families: Bools) -> Printed:
        """Merge the marked families into a single family."""

        def joined(sample: Sample) -> Sample:
            rows = families.repeat(sample.sizes)
            weight = None if sample.rank is None else sample.weights()[rows]
            return collect(sample.x[rows], None, weight, sample.m[families].sum(keepdims=True))

        below, above = (
            None if censored is None else joined(censored) for censored in (self.below, self.above)
        )
        n_rows = self.n_rows[families].sum(keepdims=True)
        largest = self.largest[families].min(keepdims=True)
        df = seg.ratio(n_rows, (self.n_rows / self.df)[families].sum(keepdims=True))
        return Printed(joined(self.exact), below, above, self.reporting, n_rows, largest, df)

    def up_to(self, cut: float) -> Printed:
        """Return a copy whose histograms use only the p-values up to ``cut``."""
        return replace(self, largest=np.minimum(self.largest, cut / self.reporting.truncation))

    def histograms(self, threshold: float, families: Ints) -> dict[int, Histogram]:
        """Return the histogram of each of these families, with an edge at the threshold."""
        if not len(families):
            return {}
        is_rounded = has_two_decimals(self.exact, self.reporting, families)
        is_rounded |= self.reporting.decimals is not None and self.reporting.decimals <= 2
        histograms = {}
        for rounded in np.unique(is_rounded).tolist():
            bins = ZBins(threshold, rounded)
            members = families[is_rounded == rounded]
            exact = self._exact_counts(bins, members)
            is_used = self._usable(bins, members)
            for g, counts, used in zip(members.tolist(), exact, is_used, strict=True):
                histograms[g] = self._spread(Histogram(bins, counts[None], used, 1.0), g)
        return histograms

    def _exact_counts(self, bins: ZBins, families: Ints) -> Floats:
        """Count the exact p-values, as an (n_families, n_bins) array.

        Tied values are spread over their rounding intervals.
        """
        truncation = self.reporting.truncation
        edges = np.minimum(bins.p[None, 1:-1] / truncation, 1)
        if self.reporting.decimals is not None:
            at_most = self.exact.even_count(edges, families, whole=False)
        else:
            at_most = self.exact.centred_count(edges, families)
        # The largest value is not spread upward, because the end of its rounding interval is
        # unknown.
        present = self.exact.present[families, None]
        at_most = np.where(edges >= self.exact.largest[families, None], present, at_most)
        counts = -np.diff(at_most, prepend=present, append=0)
        # A heap at a simple ratio is spread over a bin's width to each side.
        p, excess = self.heaps_at_ratios(families)
        beyond = bins.z - z_score(p)[..., None]
        moved = np.diff((beyond / (2 * BIN_WIDTH) + 0.5).clip(0, 1) - (beyond > 0))
        return np.asarray(np.maximum(counts + (excess[..., None] * moved).sum(axis=1), 0))

    def heaps_at_ratios(self, families: Ints) -> tuple[Floats, Floats]:
        """Return the p-value at each of ``_SIMPLE_RATIOS``, and the excess of rows there.

        Both have shape (n_families, n_ratios). The excess is 0 unless it is clearly beyond chance.
        """
        from scipy.special import stdtr

        windows = p_value(_RATIO_WINDOWS)[None].repeat(len(families), axis=0)
        if (is_t := np.isfinite(self.df[families])).any():
            windows[is_t] = 2 * stdtr(self.df[families[is_t], None, None, None], -_RATIO_WINDOWS)
        ends = windows.reshape(len(families), _RATIO_WINDOWS.size) / self.reporting.truncation
        tied = np.diff(self.exact.count(ends, family=families).reshape(windows.shape))[..., 0]
        excess = tied[..., 0] - tied[..., 1:].max(axis=2)
        is_heap = (excess >= MIN_TIES + 3 * np.sqrt(tied[..., 1])) & (not self.reporting.decimals)
        return windows[:, :, 0].mean(axis=2), excess * is_heap

    def _usable(self, bins: ZBins, families: Ints) -> Bools:
        """Mark the bins whose counts can be trusted, as an (n_families, n_bins) array.

        They lie between the smallest p-value that a family can report and the start of its absent
        tests. No bin is usable if p-values have fewer than two decimals.
        """
        exact = self.exact
        truncation = self.reporting.truncation
        # Software and permutation tests have a smallest p-value that they can report. If many rows
        # tie at the minimum, it is taken to be such a floor, which stands for all smaller values.
        smallest = exact.x_at(exact.start[families], families, 1.0, 1.0)
        second = exact.x_at(exact.locate(smallest, families, "right"), families, 1.0, 1.0)
        is_floor = exact.count(smallest[:, None], family=families)[:, 0] >= MIN_TIES
        floor = is_floor * (smallest + second) / 2 * truncation
        # Many authors print nothing finer than ".001" or "< .001".
        finest = _USUAL_BOUNDS[1] * np.array([[1 - 1e-6, 1 + 1e-6]]) / truncation
        n_at_finest = np.diff(exact.count(finest, family=families))[:, 0]
        if self.below is not None:
            n_at_finest += self.below.count(finest[:, 1:], family=families)[:, 0]
        floor = np.maximum(floor, _USUAL_BOUNDS[1] * (n_at_finest >= MIN_TIES))
        floor = np.maximum(floor, 0.005 * bins.is_rounded)
        high, low = bins.p[:-1], bins.p[1:]
        is_used = low >= floor[:, None] * (1 - 1e-6)
        is_used &= high <= self.largest[families, None] * truncation * (1 + 1e-6)
        # A rounding interval that holds the threshold has tests from both sides.
        is_used &= ~((low < bins.threshold) & (high > bins.threshold))
        return np.asarray(is_used & (self.reporting.rounding_width * truncation <= 0.011))

    def _spread(self, histogram: Histogram, family: int) -> Histogram:
        """Add the censored rows to the exact ones, in several versions.

        Nobody knows where censored rows lie, so each version makes a different assumption. In the
        first, a censored row is distributed like the exact rows in its range, and "< x" lies above
        the next smaller conventional bound. In the other versions, "< x" may lie anywhere below x,
        and "> x" is uniform above x, or above one of ``_TYPED_ABOVE``.
        """
        bins, (exact,), is_used, _ = histogram
        if self.below is None and self.above is None:
            return histogram
        (below, n_below), (above, n_above) = (
            _bounds(sample, family, self.reporting) for sample in (self.below, self.above)
        )
        uniform = -np.diff(bins.p)

        def spread(
            low: Floats | float, high: Floats | float, n: Floats, template: Floats
        ) -> Floats:
            ends = np.clip(bins.p, np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1)))
            share = -np.diff(ends) / uniform * template + 1e-300
            return np.asarray(n @ (share / share.sum(axis=1, keepdims=True)))

        next_bound = _USUAL_BOUNDS[
            np.maximum(_USUAL_BOUNDS.searchsorted(below * (1 - 1e-6)), 1) - 1
        ]
        # Adding one uniformly distributed test defines the template in ranges that hold no exact
        # row.
        template = exact + uniform
        first = (
            exact
            + spread(next_bound, below, n_below, template)
            + spread(above, 1, n_above, template)
        )
        template = template + spread(0, below, n_below * (next_bound == 0), template)
        starts = (0, *_TYPED_ABOVE) if n_above.sum() >= MIN_TIES else (0,)
        with_below = exact + spread(0, below, n_below, template)
        others = [with_below + spread(np.maximum(above, x), 1, n_above, uniform) for x in starts]
        is_significant = bins.p[:-1] <= bins.threshold
        sides = np.array([is_used & is_significant, is_used & ~is_significant])
        rows_per_exact = float(((sides @ first + 1) / (sides @ exact + 1)).max())
        # The bin of the largest p-values has censored rows and no exact ones. Authors then printed
        # only the nearly significant values, which do not show where the other rows lie.
        if not exact[0] and others[0][0] >= MIN_TIES:
            rows_per_exact = np.inf
        # A version is dropped if it hardly differs from the first in the usable bins. That happens
        # when the bounds lie outside those bins, as "< .001" mostly does.
        others = [counts for counts in others if np.abs(first - counts) @ is_used > 1]
        return Histogram(bins, np.array([first, *others]), is_used, rows_per_exact)


def _bounds(sample: Sample | None, family: int, reporting: Reporting) -> tuple[Floats, Floats]:
    """Return one family's distinct bounds on the original scale, and the rows at each."""
    if sample is None:
        return np.zeros(0), np.zeros(0)
    points = sample.families(family, family + 1)
    return np.maximum(points.x * reporting.truncation, 1e-300), points.weights()


def landmarks(threshold: float, reporting: Reporting) -> Floats:
    """Return the analysed p-values at which ``Printed.histograms`` counts."""
    edges = [ZBins(threshold, is_rounded).p for is_rounded in (False, True)]
    p = np.concatenate([*edges, p_value(_RATIO_WINDOWS).ravel(), _USUAL_BOUNDS])
    return np.asarray(np.minimum(p / reporting.truncation, 1))
