"""The estimates that a prior is fitted to, and the bins that replace them in a large family.

A *cell* is a bin in t, the standard error and the degrees of freedom together. The cells lie on a
fixed lattice, so the cells from separate pieces of a table can be joined.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, number_cells
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.effects.likelihood import Component

# A family with more tests than this is fitted to its cells. The widths below move a posterior mean
# by about 0.002 standard errors.
LARGE = 20_000
# This is the width of a cell in t, which also suits statistics printed with one decimal. It is also
# the width in the logs of the standard error, of the probability of being reported, and of 1 +
# _DF_SCALE / df.
CELL = 0.1
_T_GROWS = 10.0  # Beyond this |t|, the width grows in proportion.
_DF_SCALE = 50.0  # Far more degrees of freedom than this share one cell.
# A statistic beyond this is taken as this, so that its square does not overflow.
LARGEST_T = 1e100
# Log standard errors are kept within this of their mean, so that no variance overflows.
WIDEST = 50.0


class Points(NamedTuple):
    """Tests, or cells of ``count`` tests each. The arrays have one shape."""

    t: Floats
    log_se: Floats  # This is 0 if only statistics were given.
    df: Floats | None
    family: Ints
    count: Floats  # type: ignore[assignment]
    # Under selection, a test with |t| below ``critical`` was reported with this ``chance``.
    critical: Floats | None = None
    chance: Floats | None = None
    # This is above 0 if the point stands for unreported tests, whose |t| is below ``critical``.
    absent: Floats | None = None
    # Under gradual selection, that chance rises to 1 as Φ((|t| − critical) / blur).
    blur: Floats | None = None
    # These are the ends of a z that is known only to lie in a range, and are otherwise NaN. For a
    # range, ``t`` holds the value that was printed.
    low: Floats | None = None
    high: Floats | None = None

    @classmethod
    def of(cls, signed: Signed, family: Ints) -> Points:
        t = np.clip(signed.statistic, -LARGEST_T, LARGEST_T)
        log_se = np.zeros(len(t)) if signed.se is None else np.log(signed.se)
        return cls(t, log_se, signed.df, family, np.ones(len(t)), low=signed.low, high=signed.high)

    def take(self, index: Ints | Bools | slice | tuple[object, ...]) -> Points:
        return Points(*(None if v is None else v[index] for v in self))  # type: ignore[arg-type,index]

    @property
    def present(self) -> Floats:
        """The counts, without those of absent tests."""
        return self.count if self.absent is None else self.count * (self.absent == 0)

    @property
    def is_range(self) -> Bools:
        return np.zeros(self.t.shape, dtype=bool) if self.low is None else ~np.isnan(self.low)

    @property
    def ends(self) -> tuple[Floats, Floats]:
        """The least and the largest |t| of each point's range, or of its cell if it has none."""
        low, high = t_at((np.abs(t_place(self.t).round()) + np.array([[-0.5], [0.5]])).clip(0))
        if self.low is None or self.high is None:
            return low, high
        largest = np.minimum(self.high, LARGEST_T)
        return np.where(self.is_range, self.low, low), np.where(self.is_range, largest, high)

    @property
    def z(self) -> Floats:
        """The z with the same p-value."""
        return Signed(self.t, self.df).z()

    def sums(self, values: Floats | Bools | float, n_families: int) -> Floats:
        """Each family's sum of a value over its tests."""
        return seg.sums(self.family, self.count * values, n_families)

    def means(self, values: Floats | Bools, n_families: int) -> Floats:
        """The mean of a value over each family's tests, or 0 if it has none."""
        return self.sums(values, n_families) / np.maximum(self.sums(1.0, n_families), 1e-300)

    @property
    def tests_per_row(self) -> Floats:
        """The reciprocal of each point's probability of being reported, which must be above 0."""
        from scipy.special import ndtr

        assert self.critical is not None
        assert self.chance is not None
        beyond = np.abs(self.t) - self.critical
        rise = beyond >= 0 if self.blur is None else ndtr(beyond / np.maximum(self.blur, 1e-12))
        return 1 / (self.chance + (1 - self.chance) * rise)

    def log_likelihood(self, component: Component) -> Floats:
        """Return each point's log likelihood before selection. Components form a new last axis."""
        t, _, df, _, _, critical, _, absent, _, low, high = self.take((..., None))
        log = component.log_density(t, df)
        if low is not None and high is not None and (is_range := ~np.isnan(low)).any():
            ends = np.where(is_range, low, 0), np.where(is_range, high, 1)
            log = np.where(is_range, component.log_between(*ends), log)
        if absent is None or critical is None:
            return log
        inside = np.log1p(-np.minimum(component.beyond(critical, df), 1 - 1e-16))
        return np.where(absent > 0, inside, log)

    def reported(self, component: Component) -> Floats | None:
        """Each point's chance of being reported under each component; None if it is always 1."""
        _, _, df, _, _, critical, chance, _, blur, *_ = self.take((..., None))
        if chance is None or critical is None:
            return None
        return np.maximum(chance + (1 - chance) * component.beyond(critical, df, blur), 1e-300)


def log_typical_error(points: Points, n_families: int) -> Floats:
    """For each family, the log of mean(s⁻²)^(−1/2)."""
    mean = points.means(points.log_se, n_families)
    precision = np.exp(-2 * (points.log_se - mean[points.family]).clip(-WIDEST, WIDEST))
    return mean - np.log(np.maximum(points.means(precision, n_families), 1)) / 2


def join(pieces: Sequence[Points]) -> Points:
    columns = zip(*pieces, strict=True)
    return Points(*(None if column[0] is None else np.concatenate(column) for column in columns))  # type: ignore[arg-type]


def t_place(t: Floats) -> Floats:
    """The position of each t on the lattice, whose cells are centred on whole numbers."""
    place = t / CELL
    far = np.abs(t) > _T_GROWS
    place[far] = np.copysign(1 + np.log(np.abs(t[far]) / _T_GROWS), t[far]) * (_T_GROWS / CELL)
    return place


def t_at(place: Floats) -> Floats:
    """The inverse of ``t_place``."""
    size = np.abs(place) * CELL
    return np.copysign(
        np.where(size > _T_GROWS, _T_GROWS * np.exp(size / _T_GROWS - 1), size), place
    )


def df_place(df: Floats) -> Floats:
    return np.log1p(_DF_SCALE / df) / CELL


def in_cells(points: Points) -> Points:
    """One point for each cell, at the mean of its tests."""
    if not len(points.t):
        return points
    places: list[Floats | Ints] = [points.family, t_place(points.t), points.log_se / CELL]
    places += [] if points.df is None else [df_place(points.df)]
    places += [] if points.critical is None else [np.arcsinh(points.critical) / CELL]
    places += [] if points.chance is None else [np.log(points.chance + 1e-9) / CELL]
    places += [] if points.absent is None else [points.absent]
    for end in (points.low, points.high):
        places += [] if end is None else [np.nan_to_num(end / CELL, nan=-1, posinf=-2)]
    cell, example = number_cells(np.rint(np.asarray(place, dtype=float)) for place in places)
    count = np.bincount(cell, points.count).astype(float)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, points.count * values) / count)

    df = None if points.df is None else 1 / mean(1 / points.df)
    others = (None if values is None else mean(values) for values in points[5:])
    return Points(mean(points.t), mean(points.log_se), df, points.family[example], count, *others)


def batches(points: Points, kinds: Floats) -> Iterator[tuple[Ints, Points]]:
    """Yield batches of families that have the same value in ``kinds``, skipping the value 0.

    Each batch comes with its points as (n_families, n_tests) arrays, padded with counts of 0.
    """
    order = np.argsort(points.family, kind="stable")
    lengths = np.bincount(points.family, minlength=len(kinds))
    start = seg.starts(lengths)
    for kind in np.unique(kinds[kinds > 0]):
        families = np.flatnonzero(kinds == kind)
        step = max(seg.SMALL_CHUNK // lengths[families].max(), 1)
        for batch in np.split(families, range(step, len(families), step)):
            place = np.arange(lengths[batch].max())
            filled = place < lengths[batch, None]
            padded = points.take(order[start[batch, None] + place * filled])
            yield batch, padded._replace(count=padded.count * filled)


def compact(points: Points, sizes: Floats) -> Points:
    """The tests of the small families, and the cells of the large ones, given their sizes."""
    is_large = (sizes > LARGE)[points.family]
    if is_large.all():
        return in_cells(points)
    return join([points.take(~is_large), in_cells(points.take(is_large))])
