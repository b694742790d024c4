"""Where the rows of a table lie, if they are the cells of an array."""

from __future__ import annotations

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# A pole's row must have this many cells. If p-values are rounded or discrete, a shorter row can
# have equal cells by chance.
_SHORTEST_POLE = 8


class Grid(NamedTuple):
    """The rows are the cells of an array of this shape, in C order."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # A family spans these axes, and cells have neighbours along them.
    # Each pair is an axis and its end, 0 or -1, where a pole of the globe may lie.
    poles: tuple[tuple[int, int], ...] = ()
    # This is True if one axis holds several dimensions, so that some neighbours are unknown.
    is_stacked: bool = False

    def stride(self, axis: int) -> int:
        """Return the number of table rows between a cell and the next one along an axis."""
        return prod(self.shape[axis + 1 :])

    def position(self, rows: Ints, axis: int) -> Ints:
        """Each row's place along an axis."""
        steps = rows // self.stride(axis)
        # This is a remainder, but NumPy's % is far slower.
        return steps - steps // self.shape[axis] * self.shape[axis]

    def repeats_at_poles(self, values: Floats) -> Bools | None:
        """Return which cells repeat the test at a pole, or None if no cell does.

        On a grid of latitude and longitude, all the cells at a pole are one place, and hold one
        test. A line of cells at one of ``poles`` is taken for a pole if its values are all equal,
        and the next line does not have that value. A fill value would reach into the next line.
        ``values`` and the result have one entry for each cell.
        """
        repeats = None
        for (across, edge), along in product(self.poles, self.axes):
            inner = -2 if edge else 1
            first = edge % self.shape[across] * self.stride(across)
            is_row = along != across and self.shape[along] >= _SHORTEST_POLE
            if not is_row or values[first] != values[first + self.stride(along)]:
                continue
            cells = np.moveaxis(values.reshape(self.shape), (across, along), (0, 1))
            is_pole = ((cells[edge] == cells[edge, 0]) & (cells[inner] != cells[edge, 0])).all(0)
            if is_pole.any():
                repeats = np.zeros(self.shape, dtype=bool) if repeats is None else repeats
                np.moveaxis(repeats, (across, along), (0, 1))[edge, 1:] = is_pole
        return None if repeats is None else repeats.ravel()
