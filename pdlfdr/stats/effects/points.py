"""The estimates that a prior is fitted to, and the cells that stand for them in a large family.

Cells lie on one fixed lattice, so those of the pieces of a table can be joined.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, number_cells
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.effects.likelihood import Component

# A family with more tests than this is fitted to its cells. The widths below move a posterior mean
# by about 0.002 standard errors.
LARGE = 20_000
_T_CELL = 0.1  # the width of a cell in t, which also suits statistics with one decimal
_T_GROWS = 10.0  # beyond this |t|, the width grows in proportion
_SE_CELL = 0.1  # in the log of the standard error
_DF_CELL = 0.1  # in log(1 + _DF_SCALE / df), so that all large degrees of freedom share a cell
_DF_SCALE = 50.0
_SELECTION_CELL = 0.05  # in the critical value, and in the log of the chance of being reported
# A statistic beyond this is taken as this, so that its square does not overflow.
LARGEST_T = 1e100


class Points(NamedTuple):
    """Tests, or cells of ``count`` tests each. The arrays have one shape."""

    t: Floats
    log_se: Floats  # 0 if only statistics were given
    df: Floats | None
    family: Ints
    count: Floats  # type: ignore[assignment]
    # Under selection, a test with |t| below ``critical`` was reported with this ``chance``.
    critical: Floats | None = None
    chance: Floats | None = None
    # Above 0 where the point stands for absent tests, known only to lie below ``critical``.
    absent: Floats | None = None

    @classmethod
    def of(cls, signed: Signed, family: Ints) -> Points:
        t = np.clip(signed.statistic, -LARGEST_T, LARGEST_T)
        log_se = np.zeros(len(t)) if signed.se is None else np.log(signed.se)
        return cls(t, log_se, signed.df, family, np.ones(len(t)))

    def take(self, index: Ints | Bools | slice | tuple[object, ...]) -> Points:
        return Points(*(None if v is None else v[index] for v in self))  # type: ignore[arg-type,index]

    @property
    def present(self) -> Floats:
        """The counts, without those of absent tests."""
        return self.count if self.absent is None else self.count * (self.absent == 0)

    @property
    def z(self) -> Floats:
        """The z with the same p-value."""
        return Signed(self.t, self.df).z()

    def sums(self, values: Floats | Bools | float, n_families: int) -> Floats:
        """Each family's sum of a value over its tests."""
        return seg.sums(self.family, self.count * values, n_families)

    def log_likelihood(self, component: Component) -> Floats:
        """Of each point, before any selection. The components lie along a new last axis."""
        t, _, df, _, _, critical, _, absent = self.take((..., None))
        log = component.log_density(t, df)
        if absent is None or critical is None:
            return log
        inside = np.log1p(-np.minimum(component.beyond(critical, df), 1 - 1e-16))
        return np.where(absent > 0, inside, log)

    def reported(self, component: Component) -> Floats | None:
        """Each point's chance of being reported under each component; None if it is always 1."""
        _, _, df, _, _, critical, chance, _ = self.take((..., None))
        if chance is None or critical is None:
            return None
        return np.maximum(chance + (1 - chance) * component.beyond(critical, df), 1e-300)


def join(parts: Sequence[Points]) -> Points:
    columns = zip(*parts, strict=True)
    return Points(*(None if c[0] is None else np.concatenate(c) for c in columns))  # type: ignore[arg-type]


def _place(t: Floats) -> Floats:
    """The position of each t on the lattice, whose cells are centred on whole numbers."""
    size = np.abs(t)
    warped = np.minimum(size, _T_GROWS) + _T_GROWS * np.log(np.maximum(size / _T_GROWS, 1))
    return np.asarray(np.copysign(warped, t) / _T_CELL)


def cell_ends(t: Floats) -> tuple[Floats, Floats]:
    """The least and the largest |t| of each one's cell."""
    warped = (np.abs(_place(t).round()) + np.array([[-0.5], [0.5]])).clip(0) * _T_CELL
    low, high = np.where(warped > _T_GROWS, _T_GROWS * np.exp(warped / _T_GROWS - 1), warped)
    return low, high


def df_place(df: Floats) -> Floats:
    return np.log1p(_DF_SCALE / df) / _DF_CELL


def in_cells(points: Points) -> Points:
    """One point for each cell, at the mean of its tests."""
    if not len(points.t):
        return points
    places: list[Floats | Ints] = [points.family, _place(points.t), points.log_se / _SE_CELL]
    places += [] if points.df is None else [df_place(points.df)]
    places += [] if points.critical is None else [np.arcsinh(points.critical) / _SELECTION_CELL]
    places += [] if points.chance is None else [np.log(points.chance + 1e-9) / _SELECTION_CELL]
    places += [] if points.absent is None else [points.absent]
    cell, example = number_cells(np.rint(np.asarray(place, dtype=float)) for place in places)
    count = np.bincount(cell, points.count).astype(float)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(cell, points.count * values) / count)

    df = None if points.df is None else 1 / mean(1 / points.df)
    selection = (None if values is None else mean(values) for values in points[-3:])
    return Points(
        mean(points.t), mean(points.log_se), df, points.family[example], count, *selection
    )


def compact(points: Points, sizes: Floats) -> Points:
    """The tests of the small families, and the cells of the large ones, given their sizes."""
    is_large = (sizes > LARGE)[points.family]
    if is_large.all():
        return in_cells(points)
    return join([points.take(~is_large), in_cells(points.take(is_large))])
