"""Read and check a column of p-values, and put it on the scale that is analysed."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdlfdr.aliases import Vector
from pdlfdr.inputs import columns, text
from pdlfdr.inputs.text import Relation
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.arrays.segments import Bools, Floats


class Reading(NamedTuple):
    """P-values in [0, 1] or NaN. Typed ones may be bounds."""

    value: Floats
    complete: bool = False
    below: Bools | None = None
    above: Bools | None = None
    precision: type[np.floating[Any]] = np.float64

    def at_most(self, limit: float) -> Bools:
        """Which entries are not above the limit. A float32 0.05 is not above 0.05."""
        limit = max(limit, float(self.precision(limit)))
        inside: Bools = self.value <= limit
        return inside if self.above is None else inside & ~(self.above & (self.value >= limit))

    def on(self, scale: Scale) -> Floats:
        """The values to analyse; NaN for those that selection would not have kept."""
        x = self.value
        if scale.decimals is not None:
            power = 10.0**scale.decimals
            top = (np.ceil(x * power - 0.5 - 1e-6) + 0.5) / power
            if self.below is not None and self.above is not None:
                # A bound is not a rounded value, except for "< .000".
                top = np.where((self.below & (x > 0)) | self.above, x, top)
            x = np.minimum(top, 1.0)
        if scale.selected_below is not None:
            x = np.where(self.at_most(scale.selected_below), np.minimum(x / scale.unit, 1), np.nan)
        return x


def read(column: Vector, labels: columns.RowLabels, errors: str, argument: str = "p") -> Reading:
    """Read numbers or text as p-values."""
    value, relation = columns.read(column, argument, text.read_p)
    low, high = value.min(initial=1.0), value.max(initial=0.0)
    complete = bool(low >= 0 and high <= 1)
    if not complete or relation is not None:
        bad = (value < 0) | (value > 1)
        if relation is not None:
            bad |= (relation == Relation.UNREADABLE) | ((relation == Relation.ABOVE) & (value == 1))
        if bad.any():
            columns.refuse(bad, column, labels, argument, _advice(value), errors)
            value, complete = np.where(bad, np.nan, value), False
    if not low > 0 and np.signbit(value).any():
        value = np.abs(value)  # -0.0, whose sign would show in the results
    if relation is None:
        return Reading(value, complete, precision=columns.precision(column))
    present = ~np.isnan(value)
    below, above = (present & (relation == r) for r in (Relation.BELOW, Relation.ABOVE))
    return Reading(value, complete, below, above, columns.precision(column))


def _advice(value: Floats) -> str:
    advice = 'A p-value is a number in [0, 1], or text such as "p < .001" or "ns".'
    finite = value[np.isfinite(value)]
    if (finite > 0).any() and (finite < 0).mean() > 0.1:
        return f"{advice} If these are z or t statistics, call add_p_value(z=...) or (t=, df=)."
    if (finite < 0).any() and not (finite > 0).any():
        return f"{advice} If these are log10 p, negate them and call add_p_value(neg_log10=...)."
    if len(finite) and (finite > 1).mean() > 0.05:
        return (
            f"{advice} If these are -log10 p, call add_p_value(neg_log10=...); "
            "if they are z statistics, add_p_value(z=...)."
        )
    return advice
