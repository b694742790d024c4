"""The range that each p-value stands for: from its last digit, or from ``p_lower``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Vector
from pdlfdr.inputs import entries, text
from pdlfdr.inputs.p_values import Reading
from pdlfdr.messages import ZeroWarning, warn
from pdlfdr.stats.arrays.ranges import NARROWEST
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Floats

# The shortest forms of 0 and 1 are "0.0" and "1.0".
_LAST_PLACE_OF_WHOLE = 0.1
# Beside a p-value this small, a 0 is likelier to have underflowed than to have been rounded.
_TINY = 1e-12


def read(
    reading: Reading,
    given: Vector,
    lower: Vector | None,
    labels: entries.RowLabels,
    reporting: Reporting,
    errors: str,
) -> tuple[Floats, Floats]:
    """The ends of each row's range, on the analysed scale. The lower is NaN if it has none."""
    p = reading.value
    if lower is not None:
        low, high = _attainable(p, lower, labels, errors), p
    else:
        half = _last_places(p, given, reading.precision) / 2
        if reading.below is not None:
            # A bound is not a rounded value, but ".000", which was read as "< .0005", is.
            p = np.where(reading.below & np.isclose(p, half, atol=0), 0, p)
            half[reading.below & (p > 0)] = 0
        # Twelve digits undo the error of the sum, so that neighbouring intervals share an end.
        low, high = (np.where(half > 0, _to_digits(p + side * half, 12), p) for side in (-1, 1))
        low, high = np.maximum(low, 0), np.minimum(high, 1)
        if (cut := reporting.cut_off) is not None:  # a test stays on the side of its printed value
            inside = reading.at_most(cut)
            low, high = (
                np.where(inside, low, np.maximum(low, cut)),
                np.where(inside, np.minimum(high, cut), high),
            )
    low = np.where(high - low <= NARROWEST * high, high, low)
    return low / reporting.truncation, high / reporting.truncation


def _attainable(p: Floats, lower: Vector, labels: entries.RowLabels, errors: str) -> Floats:
    value = entries.read(lower, "p_lower", text.read_statistic).value
    bad = ~((value >= 0) & (value <= p * (1 + NARROWEST))) & ~np.isnan(p)
    problem = "Each test needs its next smaller attainable p-value, or 0: a number from 0 to its p."
    entries.refuse(bad, lower, labels, "p_lower", problem, errors)
    return np.where(bad, np.nan, np.abs(value))


def _power_of_first_digit(p: Floats) -> Floats:
    return np.asarray(10.0 ** np.floor(np.log10(np.fmax(np.abs(p), 1e-307))))


def _to_digits(p: Floats, digits: int) -> Floats:
    first = _power_of_first_digit(p)
    return np.asarray((p / first).round(digits - 1) * first)


def _last_places(p: Floats, given: Vector, precision: type) -> Floats:
    """The value of a 1 in each entry's last digit; 0 for an entry with over six digits."""
    first, place = _power_of_first_digit(p), np.zeros(len(p))
    tolerance = max(float(np.finfo(precision).eps) / 2, 1e-14)
    for digits in range(5, -1, -1):
        place = np.where(
            np.abs((p / first).round(digits) - p / first) <= tolerance * (p / first),
            first / 10**digits,
            place,
        )
    if given.dtype.kind not in "fiu":
        codes, distinct = pd.factorize(pd.Series(np.asarray(given, dtype=object)).mask(np.isnan(p)))
        typed = np.array(
            [
                *(text.last_place(item) if isinstance(item, str) else np.nan for item in distinct),
                np.nan,
            ]
        )[codes]
        place = np.where(np.isnan(typed), place, typed)
    elif (p == 0).any() and ((p > 0) & (p < _TINY)).any():
        remedy = Remedy("If they underflowed", action="replace them with a tiny number")
        seen = 'decimals="auto" reads the number 0 as "0.0", which is any p up to .05.'
        warn(ZeroWarning, Advice(seen, "Their local FDR may then be too high.", (remedy,)))
    whole = (p % 1 == 0) & ((place > _LAST_PLACE_OF_WHOLE) | (place < 1e-300))
    return np.where(whole, _LAST_PLACE_OF_WHOLE, place)
