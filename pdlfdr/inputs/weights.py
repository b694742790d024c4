"""Read the column that says how much each test counts."""

from __future__ import annotations

import numpy as np

from pdlfdr.aliases import Vector
from pdlfdr.inputs import entries, text
from pdlfdr.stats.arrays.segments import Bools, Floats

# A negative weight under this share of the largest is a 0 with rounding error. In float32, the
# cosine of a pole's latitude is -4e-8.
_ROUNDING_ERROR = 1e-6


def read_weights(column: Vector, labels: entries.RowLabels, is_test: Bools) -> Floats:
    """The weight of each row that is a test. The other rows, such as masked cells, need none."""
    numbers = column.astype(float) if column.dtype == bool else column
    value, relation = entries.read(numbers, "weights", text.read_statistic)
    is_number = np.isfinite(value) & (True if relation is None else relation == text.Relation.EQUAL)
    lowest_allowed = -_ROUNDING_ERROR * value[is_number].max(initial=0)
    problem = "Every test needs a finite weight of 0 or more."
    entries.refuse(
        is_test & ~(is_number & (value >= lowest_allowed)), column, labels, "weights", problem, None
    )
    return np.maximum(value, 0)
