"""Where the rows of a table lie, if they are the cells of an array."""

from __future__ import annotations

from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# Fewer equal cells in a row can be chance, where p-values are rounded or discrete.
_SHORTEST_POLE = 8


class Grid(NamedTuple):
    """The rows are the cells of an array of this shape, in C order."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]  # those that a family spans, and along which cells have neighbours
    poles: tuple[tuple[int, int], ...] = ()  # an axis and its end, 0 or -1, where a pole may lie
    is_stacked: bool = False  # whether an axis holds several dimensions, and so hides neighbours

    def stride(self, axis: int) -> int:
        """The rows between a cell and the next one along an axis."""
        return prod(self.shape[axis + 1 :])

    def position(self, rows: Ints, axis: int) -> Ints:
        """Each row's place along an axis."""
        steps = rows // self.stride(axis)
        return steps - steps // self.shape[axis] * self.shape[axis]  # NumPy's % is far slower

    def repeats_at_poles(self, values: Floats) -> Bools | None:
        """The cells that repeat a pole's one test, or None if there are none.

        A pole is a row at one of ``poles`` whose cells are all equal. A fill value differs from it
        by reaching into the next row.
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
