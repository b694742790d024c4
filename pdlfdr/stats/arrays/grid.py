"""Where the rows of a table lie, if they are the cells of an array."""

from __future__ import annotations

from itertools import permutations, product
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

    def stride(self, axis: int) -> int:
        """The rows between a cell and the next one along an axis."""
        return prod(self.shape[axis + 1 :])

    def position(self, rows: Ints, axis: int) -> Ints:
        """Each row's place along an axis."""
        steps = rows // self.stride(axis)
        return steps - steps // self.shape[axis] * self.shape[axis]  # NumPy's % is far slower

    def repeats_at_poles(self, values: Floats) -> Bools | None:
        """The cells that repeat a pole's one test, or None if there are none.

        A pole is a first or last row whose cells are all equal. A fill value differs from it by
        reaching into the next row.
        """
        repeats = None
        for (across, along), (edge, inner) in product(
            permutations(self.axes, 2), [(0, 1), (-1, -2)]
        ):
            first = edge % self.shape[across] * self.stride(across)
            if (
                self.shape[along] < _SHORTEST_POLE
                or values[first] != values[first + self.stride(along)]
            ):
                continue
            cells = np.moveaxis(values.reshape(self.shape), (across, along), (0, 1))
            is_pole = ((cells[edge] == cells[edge, 0]) & (cells[inner] != cells[edge, 0])).all(0)
            if is_pole.any():
                repeats = np.zeros(self.shape, dtype=bool) if repeats is None else repeats
                np.moveaxis(repeats, (across, along), (0, 1))[edge, 1:] = is_pole
        return None if repeats is None else repeats.ravel()
