"""Selective reporting, for simulated data."""

from __future__ import annotations

import numpy as np

from pdlfdr.inputs.checks import number
from pdlfdr.stats.arrays.segments import Bools, Floats


def reported(p: Floats, ratio: float, at: float, generator: np.random.Generator) -> Bools:
    """Which results get printed. Without selection, no random number is used up."""
    ratio = number("selection_ratio", ratio, lambda v: v >= 1, "a number of 1 or more")
    at = number("selection_at", at, lambda v: 0 < v < 1, "a number between 0 and 1")
    if ratio == 1:
        return np.ones(len(p), dtype=bool)
    return (p <= at) | (generator.random(len(p)) * ratio < 1)
