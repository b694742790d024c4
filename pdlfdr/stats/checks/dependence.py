"""Correlated noise between the cells of a field, and blocks that are wide enough for it.

Real effects come in patches too, so only pairs of *large* p-values are read, which are nearly all
null. Along each axis, γ(h) is the mean squared difference of such p-values at a distance of h
cells: their variogram. Under independent noise it is flat, and patches raise it alike at all short
distances. Under smooth noise it starts low and rises.

References
----------
Cressie (1993), Statistics for Spatial Data, Wiley, chapter 2.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.grid import Grid
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.checks.finding import alarm_z

# The next five constants were chosen on the maps TUNED_ON of tests/benchmarks/maps.py.
_LARGE_P = 0.2  # A test with a p-value above this is taken for a null.
_FAR = 3  # Adjacent cells are compared with cells at this distance.
_SMOOTH = 0.92  # The noise is correlated if γ(1) / γ(_FAR) is clearly under this.
_FADED = 0.1  # The reach is the distance at which the correlation of large p-values falls to this.
REACHES_IN_BLOCK = 4  # A block is this many reaches wide.
# Patches of real effects can give large two-sided p-values a correlation of up to this, if the
# effects shift z by 2.
_BY_PATCHES = 0.06
# Nulls put 0.25 of the large p-values above 0.8. A share above this suggests one-sided tests.
_MOST_NEAR_ONE = 0.3
# A covariate is smooth if adjacent cells correlate by more than this. For a mean of the eight
# surrounding cells, that correlation is 0.5.
_ALIKE = 0.3
# For independent uniform U and V, Var (U − V)² is 1.4 times its squared mean. In a ratio of two
# variograms, 0.4 of that cancels for the cells that both use, which are about half.
_RELATIVE_VARIANCE = 1.2
# In a family with over twice this many cells, the pairs start from a sample of this size. The ratio
# of the variograms then has an error of 3%.
_MOST_CELLS = 4096


class Field:
    """The p-values of a grid's cells, which are missing where a cell has no test.

    ``family`` holds each cell's family, or -1 for none. If there is only one family, it may be
    ``segments.ONLY``. The statistics are computed from pairs of cells. The first cell of a pair is
    one of the cells with a large p-value, or of a sample of them.
    """

    def __init__(self, p: Floats, family: Ints, n_families: int, grid: Grid) -> None:
        self.p = p
        self.family = np.broadcast_to(family, p.shape)
        self.n_families = n_families
        self.grid = grid
        self._is_split = len(family) > 1
        if len(p) <= 2 * (sample_size := _MOST_CELLS * n_families):
            cells = np.flatnonzero(p > _LARGE_P)
        else:
            cells = (_spread(sample_size) * len(p)).astype(np.intp)
            cells = cells[p[cells] > _LARGE_P]
        # A fill value outside a mask would look like perfectly smooth noise. So the value that
        # adjacent cells most often share is left out.
        value = p[cells]
        repeated = value[value == p[cells - 1]]
        self._fill = np.nan
        if len(repeated):
            distinct, counts = np.unique(repeated, return_counts=True)
            self._fill = distinct[counts.argmax()]
            cells = cells[value != self._fill]
        self._cells = cells[self.family[cells] >= 0] if self._is_split else cells
        self._values = p[self._cells]
        self._positions = {axis: grid.position(self._cells, axis) for axis in grid.axes}

    def two_sided(self) -> Field:
        """The field, with its p-values made two-sided if they crowd toward 1.

        One-sided tests do that where an effect has the other sign, so those cells are no nulls.
        """
        if np.count_nonzero(self._values > 1 - _LARGE_P) <= _MOST_NEAR_ONE * len(self._values):
            return self
        family = self.family if self._is_split else self.family[:1]
        return Field(2 * np.minimum(self.p, 1 - self.p), family, self.n_families, self.grid)

    def _partners(self, axis: int, distance: int) -> tuple[Ints, Floats, Bools]:
        """Return each first cell's partner at a distance, its p-value, and whether they pair.

        Two cells are a pair if they are in one family, and both have a large p-value.
        """
        second = np.minimum(self._cells + distance * self.grid.stride(axis), len(self.p) - 1)
        value = self.p[second]
        is_pair = (self._positions[axis] < self.grid.shape[axis] - distance) & (value > _LARGE_P)
        is_pair &= value != self._fill
        if self._is_split:
            is_pair &= self.family[self._cells] == self.family[second]
        return second, value, is_pair

    def _sums(self, *values: Floats | Bools) -> Floats:
        """Sum values of the first cells by family, into shape (len(values), n_families)."""
        if not self._is_split:
            return np.array([[by_cell.sum()] for by_cell in values], float)
        family = self.family[self._cells]
        return np.array([seg.sums(family, by_cell, self.n_families) for by_cell in values])

    def _squares(self, axis: int, distance: int) -> Floats:
        """Return the number of pairs and their sum of squared differences, as (2, n_families)."""
        _, value, is_pair = self._partners(axis, distance)
        return self._sums(is_pair, (np.fmax(value, 0) - self._values) ** 2 * is_pair)

    def is_correlated(self, level: float, level_alone: float) -> Bools:
        """The families with smooth noise along some axis.

        Of several families, each is first tested at ``level_alone``. The rest are then tested
        together at ``level``, since each may be small.

        ``_is_smooth`` describes the test. The result has shape (n_families,).
        """
        axes = [axis for axis in self.grid.axes if self.grid.shape[axis] > _FAR]
        alone = np.zeros(self.n_families, dtype=bool)
        if not axes:
            return alone
        sums = np.array([[self._squares(axis, h) for axis in axes] for h in (1, _FAR)])
        if len(axes) > 1:  # A small field may show it only along all its axes together.
            sums = np.concatenate([sums, sums.sum(axis=1, keepdims=True)], axis=1)
        if self.n_families == 1:
            return _is_smooth(sums, self._sill, level)
        alone = _is_smooth(sums, self._sill, level_alone)
        together = sums[..., ~alone].sum(axis=-1, keepdims=True)
        return alone | _is_smooth(together, np.zeros(1), level)

    @cached_property
    def _sill(self) -> Floats:
        """Each family's sill, 2 Var p, which is the variogram of independent cells."""
        value = self._values
        n, total, squares = self._sums(value > 0, value, value * value)
        n = np.maximum(n, 1)
        return np.asarray(2 * (squares / n - (total / n) ** 2))

    @cached_property
    def reach(self) -> dict[int, Floats]:
        """For each axis and family, the distance at which the correlation has faded.

        The correlation at a distance h is 1 − γ(h) / (2 Var p). If it never fades, or there are no
        pairs to show that it does, the reach is the length of the axis.
        """
        return {axis: self._reach(axis, self._sill) for axis in self.grid.axes}

    def _reach(self, axis: int, sill: Floats) -> Floats:
        """Return each family's reach along one axis, interpolated between the distances tried."""

        def correlation(distance: int) -> Floats:
            n_pairs, squares = self._squares(axis, distance)
            return 1 - seg.ratio(squares, np.where(sill > 0, n_pairs * sill, np.nan))

        length = self.grid.shape[axis]
        before = correlation(1)
        # If even adjacent cells correlate by less than _FADED, the reach is a fraction of a cell,
        # in proportion to that correlation.
        reach = np.where(before < _FADED, np.maximum(before, 0) / _FADED, np.nan)
        near = 1
        while np.isnan(reach).any() and (far := near + max(near // 3, 1)) <= length / 2:
            after = correlation(far)
            between = near + (far - near) * np.nan_to_num(
                seg.ratio(before - _FADED, before - after)
            )
            reach = np.where(np.isnan(reach) & (after < _FADED), between, reach)
            near, before = far, after
        return np.where(np.isnan(reach), length, reach)

    @cached_property
    def blocks(self) -> Ints:
        """Each cell's block, numbered by the block's first cell.

        Each axis is cut into equal parts of about ``REACHES_IN_BLOCK`` reaches. A dimension that
        has no order is not cut, since its cells may share their noise.
        """
        cells = np.arange(len(self.p))
        label = np.zeros(len(cells), dtype=np.intp)
        for axis, reach in self.reach.items():
            length = self.grid.shape[axis]
            parts = (length / np.maximum(REACHES_IN_BLOCK * reach, 1)).round().clip(1)
            n_parts = parts.astype(np.intp)[self.family]
            part = self.grid.position(cells, axis) * n_parts // length
            label += part * length // n_parts * self.grid.stride(axis)
        return label

    def n_blocks(self, label: Ints, weights: Floats | None) -> Floats:
        """Count the different labels of each family's tests, leaving out tests of weight 0."""
        is_test = ~np.isnan(self.p) & (self.family >= 0) & (weights is None or weights > 0)
        span = int(label.max(initial=0)) + 1
        distinct = np.unique(self.family[is_test] * span + label[is_test])
        return seg.sums(distinct // span, None, self.n_families)

    def share_together(self, label: Ints) -> Floats:
        """Return each family's share of pairs, one reach apart, whose cells have the same label.

        The share is computed along each axis, and the smallest is returned.
        """
        smallest_share = np.ones(self.n_families)
        for axis, reach in self.reach.items():
            distances = np.minimum(reach, self.grid.shape[axis] // 2).round().astype(np.intp)
            for distance in np.unique(distances[distances > 0]).tolist():
                second, _, is_pair = self._partners(axis, distance)
                is_together = label[self._cells] == label[second]
                n_pairs, together = self._sums(is_pair, is_pair & is_together)
                share = np.where(distances == distance, seg.ratio(together, n_pairs), 1)
                smallest_share = np.fmin(smallest_share, share)
        return smallest_share

    def _correlation(self, first: Floats, second: Floats) -> float:
        """Return Pearson's correlation over the cells with both values; 0 if one is constant."""
        is_known = ~np.isnan(first + second)
        a, b = (
            values[is_known] - values[is_known].sum() / max(is_known.sum(), 1)
            for values in (first, second)
        )
        return float(np.nan_to_num(seg.ratio(a @ b, np.sqrt((a @ a) * (b @ b)))))

    def is_smooth(self, values: Floats) -> bool:
        """Return whether adjacent cells have correlated ``values``, along any axis."""
        strides = map(self.grid.stride, self.grid.axes)
        return any(
            self._correlation(values[stride:], values[:-stride]) > _ALIKE for stride in strides
        )

    def leak(self, covariate: Floats, n_reaches: int) -> tuple[Floats, Floats]:
        """Return a covariate's correlation with each cell's own noise, and its standard error.

        Real effects also make a covariate follow the p-values. To remove them, cells are compared
        in pairs that lie a little more than ``n_reaches`` apart. Such cells share little noise,
        but they often lie in one patch of real effects, which then cancels. With a and b the signs
        of a pair's differences in p and in the covariate, Kendall's correlation is

            τ = Σ a b / sqrt(Σ a² Σ b²),

        with a standard error of sqrt(the product of the reaches / the number of pairs). The sign of
        τ is made positive if it agrees with the covariate's correlation with all the p-values.

        ``covariate`` has a value for each cell. Both results have shape (n_families,).
        """
        sums = np.zeros((4, self.n_families))
        for axis, reach in self.reach.items():
            distance = max(int(n_reaches * np.median(reach)) + 2, _FAR)
            distance = min(distance, self.grid.shape[axis] // 2)
            second, _, is_pair = self._partners(axis, distance)
            a, b = (
                np.sign(np.nan_to_num(values[self._cells] - values[second])) * is_pair
                for values in (self.p, covariate)
            )
            sums += self._sums(is_pair, a * b, a * a, b * b)
        n_pairs, product, *squares = sums
        correlation = product / np.maximum(np.sqrt(squares[0] * squares[1]), 1)
        correlation *= np.sign(self._correlation(covariate, self.p))
        # Pairs within one reach of each other share their noise, so they count as one pair.
        n_alike = np.prod([reach.clip(1) for reach in self.reach.values()], axis=0)
        return correlation, np.sqrt(n_alike / np.maximum(n_pairs, 1))


@lru_cache(1)
def _spread(n: int) -> Floats:
    """Ascending points in [0, 1) that follow no period of a grid: multiples of the golden ratio."""
    return np.sort(np.arange(n) * (5**0.5 - 1) / 2 % 1)


def _is_smooth(sums: Floats, sill: Floats, level: float) -> Bools:
    """Whether γ(1) is clearly under γ(far), or further under the sill than patches can bring it.

    The second shows smooth noise beneath independent noise, whose variogram hardly rises.

    Parameters
    ----------
    sums : (near or far, n_axes, count or sum of squares, n_families) array
    sill : (n_families,) array
    """
    z = alarm_z(level / sums.shape[1])
    n_pairs = np.maximum(sums[:, :, 0], 1e-9)
    near, far = sums[:, :, 1] / n_pairs
    error = np.sqrt(_RELATIVE_VARIANCE * (1 / n_pairs).sum(axis=0))
    rises = near < far * np.minimum(np.exp(-z * error), _SMOOTH)
    is_low = near < sill * (1 - np.maximum(_BY_PATCHES + z / np.sqrt(n_pairs[0]), _FADED))
    return np.asarray((rises | is_low).any(axis=0))
