"""A smooth function of many tests of one family, from its values on a lattice.

The lattice is that of ``points.py``, made finer. It is accurate to about 0.001 standard errors.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import SMALL_CHUNK, Bools, Floats, number_cells
from pdlfdr.stats.effects.points import CELL, LARGE, Points, df_place, t_at, t_place

_T_STEPS = 2.5  # The lattice has this many steps in each cell of ``t_place``.
_DF_STEPS = 10  # The lattice has this many steps in each cell of ``df_place``.

# Such a function takes tests and their degrees of freedom before moderation, and returns an
# (n_fields, n_tests) array.
Function: TypeAlias = Callable[[Points, Floats | None], Floats]


def pays(cells: Points, n_families: int) -> Bools:
    """Flag the large families in which interpolation saves time: tests outnumber lattice nodes."""
    sizes = cells.sums(1.0, n_families)
    nodes_per_cell = _T_STEPS * (1 if cells.df is None else _DF_STEPS / 2)
    return (sizes > LARGE) & (sizes > nodes_per_cell * seg.sums(cells.family, None, n_families))


def interpolate(function: Function, points: Points, design_df: Floats | None) -> Floats:
    """Evaluate ``function`` at the lattice's nodes, and interpolate it to the tests.

    The interpolation is bilinear in t and the log of the standard error, at the nearest degrees of
    freedom on the lattice. The result is an (n_fields, n_tests) array.
    """
    t_index = np.floor(t_place(points.t) * _T_STEPS)
    v = points.log_se / CELL
    se_index = np.floor(v)
    v -= se_index
    dfs = [df for df in (points.df, design_df) if df is not None]
    levels = [(df_place(df) * _DF_STEPS).round() for df in dfs]
    cell, example = number_cells([t_index, se_index, *levels])
    steps = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[..., None]
    places = [t_index[example] + steps[0], se_index[example] + steps[1] * v.any()]
    places += [np.tile(level[example], (4, 1)) for level in levels]
    corner, first = number_cells(place.ravel() for place in places)
    node_example = np.tile(example, 4)[first]
    t = t_at(places[0].ravel()[first] / _T_STEPS)
    nodes = points.take(node_example)._replace(t=t, log_se=places[1].ravel()[first] * CELL)
    table = function(nodes, None if design_df is None else design_df[node_example])
    corner = corner.reshape(4, -1)
    # Within a cell, a field is a + b v + c u + d u v. Here u and v run from 0 to 1, and give the
    # test's position across the cell in t and in the log standard error.
    origin, next_se, next_t, next_both = table[:, corner].transpose(1, 0, 2)
    terms = np.stack(
        [origin, next_se - origin, next_t - origin, next_both - next_t - next_se + origin], axis=1
    )
    by_field = [list(field) for field in np.ascontiguousarray(terms)]
    begins = t[corner[0]]
    widths = t[corner[2]] - begins
    out = np.empty((len(table), len(cell)))
    for start in range(0, len(cell), SMALL_CHUNK):
        rows = slice(start, start + SMALL_CHUNK)
        cells = cell[rows]
        u = (points.t[rows] - begins.take(cells)) / widths.take(cells)
        shares = (v[rows], u, u * v[rows])
        for field, (constant, *slopes) in zip(out, by_field, strict=True):
            total = constant.take(cells, mode="clip")
            for slope, share in zip(slopes, shares, strict=True):
                total += slope.take(cells, mode="clip") * share
            field[rows] = total
    return out
