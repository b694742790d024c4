"""Count tests below a p-value that lies between two printed values.

Plain counts jump at each printed value. Where the jump is large beside the noise, as it is in the
upper tail of a large family, that would bias pi0.
"""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats, Ints, Side

# In smaller families, the bias of half a printed step (0.005 / (1 - λ)) is under a third of the
# noise.
_FEWEST = 2000
# The lattice is looked for at this p-value, near Storey's λ, and needs so many ties there. The
# fewest tests give about 20 at each value of two digits.
PROBE, _TIES = 0.8, 5


def count(
    sample: Sample, t: Floats, reporting: Reporting, side: Side = "right", *, even: bool = False
) -> Floats:
    """The tests whose p-value, before rounding, was at most ``t``: a row per family."""
    if reporting.decimals is not None or reporting.ranges is not None:
        return sample.even_count(t, whole=reporting.ranges is None)
    found = sample.even_count(t) if even else sample.count(t, side)
    if sample.m.max(initial=0) >= _FEWEST and len(family := _has_few_digits(sample, reporting)):
        found[family] = sample.centred_count(t if len(t) == 1 else t[family], family)
    return found


def _has_few_digits(sample: Sample, reporting: Reporting) -> Ints:
    """The families printed to a few significant digits, which no option can declare.

    Their large values are neighbours on a decimal lattice, and their smallest are finer than it.
    """
    family = np.flatnonzero(sample.m >= _FEWEST)
    position = sample.locate(np.full(len(family), PROBE), family, "right")
    pair = np.column_stack([sample.x_at(position + i, family, np.nan, np.nan) for i in (-1, 0)])
    ties = (sample.count(pair, family=family) - sample.count(pair, "left", family)).min(axis=1)
    if not (ties >= _TIES).any():
        return family[:0]
    low, high = pair.T * reporting.truncation
    step = 10 ** np.log10(high - low).round()
    lattice = (np.abs((high - low) / step - 1) < 1e-3) & (
        np.abs(low / step - (low / step).round()) < 1e-3
    )
    smallest = sample.x_at(sample.locate(np.zeros(len(family)), family, "right"), family, 1.0, 1.0)
    return family.compress(lattice & (ties >= _TIES) & (smallest * reporting.truncation < step / 2))
