"""Read and check a column of p-values, and put it on the scale that is analysed.

``read`` gives the values. ``read_ranges`` gives the range that each one stands for, which comes
from its last digit or from ``p_lower``.
"""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.aliases import Vector
from pdlfdr.inputs import entries, names, text
from pdlfdr.inputs.text import Relation
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import NARROWEST

_RULE = 'A p-value is a number in [0, 1], or text such as "p < .001" or "ns".'
# This finds signs that an unreadable entry was a small p-value: a bound, stars, or a power of ten.
_STRONG = re.compile(r"[<≤≪*]|[0-9] ?[eE] ?[-−]|10 ?[\^⁻−-]")
# These are the usual codes for a missing value.
_MISSING_CODES = (-1, -9, -99, -999, -9999, 99, 999, 9999)
# Python prints the floats 0 and 1 as "0.0" and "1.0", so they are taken to have one decimal.
_LAST_PLACE_OF_WHOLE = 0.1

# These are round figures.
_SLACK_BELOW = 1e-14  # Rounding error may leave a computed p-value this far under 0.
_SLACK_ABOVE = 1e-6  # Rounding error may leave it this far over 1.
# With a larger share of negative values than this, a column looks like z or t.
_NEGATIVE_SHARE = 0.1
_LARGE_SHARE = 0.05  # With a larger share of values over 1 than this, a column looks like -log10 p.
_MAX_DIGITS = 6  # A number with more significant digits than this is taken as exact.
# These are 1, 0.1, 0.01 and so on. The last bit of NumPy's power depends on the processor, and it
# would decide on which side of a bin's edge a rounded value falls.
_POWERS_OF_TEN = np.array([float(f"1e-{exponent}") for exponent in range(308)])


class Reading(NamedTuple):
    """P-values in [0, 1], or NaN. Values that were given as text may be censored."""

    value: Floats
    complete: bool = False  # This is True only if no value is missing.
    below: Bools | None = None  # This flags the entries that were written as "< value".
    above: Bools | None = None  # This flags the entries that were written as "> value" or "ns".
    precision: type[np.floating[Any]] = np.float64

    def at_most(self, limit: float) -> Bools:
        """Which entries are not above the limit. A float32 0.05 is not above 0.05."""
        limit = max(limit, float(self.precision(limit)))
        inside: Bools = self.value <= limit
        return inside if self.above is None else inside & ~(self.above & (self.value >= limit))

    def on(self, reporting: Reporting) -> Floats:
        """Return the values to analyse, with NaN for those above ``selected_below``.

        With ``decimals``, each value moves to the upper end of its rounding interval. With
        ``selected_below``, the values are then rescaled so that the analysed range ends at 1.
        """
        x = self.value
        if reporting.decimals is not None:
            power = 10.0**reporting.decimals
            upper_end = (np.ceil(x * power - 0.5 - 1e-6) + 0.5) / power
            if self.below is not None and self.above is not None:
                # A bound is not a rounded value, except for "< .000".
                upper_end = np.where((self.below & (x > 0)) | self.above, x, upper_end)
            x = np.minimum(upper_end, 1.0)
        elif reporting.selection_at is not None and self.precision is not np.float64:
            significant = self.at_most(reporting.selection_at)
            x = np.where(significant, np.minimum(x, reporting.selection_at), x)
        if reporting.selected_below is not None:
            selected = self.at_most(reporting.selected_below)
            x = np.where(selected, np.minimum(x / reporting.truncation, 1), np.nan)
        return x


def read(column: Vector, labels: entries.RowLabels, errors: str, argument: str = "p") -> Reading:
    """Read numbers or text as p-values."""
    value, relation = entries.read(column, argument, text.read_p)
    low = value.min(initial=1.0)
    high = value.max(initial=0.0)
    complete = bool(low >= 0 and high <= 1)
    if not complete or relation is not None:
        if not complete:
            nearly_valid = (value > -_SLACK_BELOW) & (value < 1 + _SLACK_ABOVE)
            value = np.where(nearly_valid, np.clip(value, 0, 1), value)
        bad = (value < 0) | (value > 1)
        if relation is not None:
            bad |= (relation == Relation.UNREADABLE) | ((relation == Relation.ABOVE) & (value == 1))
        if bad.any():
            advice, harmless = _advice(value, column, bad)
            policy = errors if harmless or errors == "coerce" else None
            entries.refuse(bad, column, labels, argument, f"{_RULE} {advice}".strip(), policy)
            value = np.where(bad, np.nan, value)
            complete = False
    if not low > 0 and np.signbit(value).any():
        value = np.abs(value)  # This turns -0.0 into 0.0, since its sign would show in the results.
    if relation is None:
        return Reading(value, complete, precision=entries.precision(column))
    present = ~np.isnan(value)
    below, above = (present & (relation == wanted) for wanted in (Relation.BELOW, Relation.ABOVE))
    return Reading(value, complete, below, above, entries.precision(column))


def _advice(value: Floats, column: Vector, bad: Bools) -> tuple[str, bool]:
    """The likely cause and its remedy; and whether the bad entries could be left out safely."""
    items = np.asarray(column.take(np.flatnonzero(bad)[:1000]), dtype=object)
    texts = [entry for entry in items if isinstance(entry, str)]
    name = getattr(column, "name", None)
    if header := [entry for entry in texts if entry == name or names.could_be_p(entry)]:
        return (
            "The header is repeated, as when files are joined: drop the rows equal to "
            f"{header[0]!r}.",
            True,
        )
    numbers = value[~np.isnan(value)]
    outside = np.unique(numbers[(numbers < 0) | (numbers > 1)])
    if len(outside) == 1 and outside[0] in _MISSING_CODES:
        code = f"{outside[0]:.0f}"
        return f"If {code} stands for missing, read the file with na_values=[{code}].", True
    # A single value outside [0, 1] may be a typo.
    stray = len(outside) == 1 and not names.is_logarithm(str(name))
    if (numbers > 0).any() and (numbers < 0).mean() > _NEGATIVE_SHARE:
        return "If these are z or t statistics, call add_p_value(z=...) or (t=, df=).", stray
    if (numbers < 0).any() and not (numbers > 0).any():
        return "If these are log10 p, negate them and call add_p_value(neg_log10=...).", stray
    if len(outside) and ((numbers > 1).mean() > _LARGE_SHARE or names.is_logarithm(str(name))):
        return (
            "If these are -log10 p, call add_p_value(neg_log10=...); "
            "if they are z statistics, add_p_value(z=...)."
        ), stray
    if any(entry.strip().endswith("%") for entry in texts):
        return "Some have per cent signs: strip those, and divide by 100.", True
    if len(value) > 1 and any(map(_STRONG.search, texts)):
        return "Some seem to be the smallest p-values, so mend them rather than drop them.", False
    return "", True


def read_ranges(
    reading: Reading,
    given: Vector,
    lower: Vector | None,
    labels: entries.RowLabels,
    reporting: Reporting,
    errors: str,
    family: Ints,
) -> tuple[Floats, Floats, Bools]:
    """Return the range of p-values that each row stands for, on the analysed scale.

    A rounded value stands for half a unit of its last digit to either side. With ``lower``, the
    range of a discrete test starts at its next smaller attainable p-value.

    Returns
    -------
    low, high : (n_rows,) arrays
        The ends of each range. ``low`` is NaN if the row has none.
    is_bare : (n_rows,) array
        Which rows are zeros that do not show how they were rounded, such as "0". Each is taken to
        lie among or below its family's smallest values.
    """
    p = reading.value
    is_bare = np.zeros(len(p), dtype=bool)
    if lower is not None:
        low = _attainable(p, lower, labels, errors)
        high = p
    else:
        half = _last_places(p, given, reading.precision) / 2
        is_bare = (p == 0) & (2 * half == _LAST_PLACE_OF_WHOLE)
        if reading.precision is not np.float64:
            p = np.where(half > 0, _to_digits(p, _MAX_DIGITS), p)
        if reading.below is not None:
            # A bound is not a rounded value, but ".000", which was read as "< .0005", is.
            p = np.where(reading.below & np.isclose(p, half, atol=0), 0, p)
            half[reading.below & (p > 0)] = 0
        # Rounding to twelve digits removes the floating-point error of the sum, so that
        # neighbouring intervals share an end exactly.
        low, high = (np.where(half > 0, _to_digits(p + side * half, 12), p) for side in (-1, 1))
        low = np.maximum(low, 0)
        high = np.minimum(high, 1)
        if is_bare.any():
            family = np.broadcast_to(family, p.shape)
            high = np.where(
                is_bare, np.minimum(high, _top_of_zeros(low, half, is_bare, family)), high
            )
        # A range must not cross the cut-off, so it stays on the side of its printed value.
        if (cut := reporting.cut_off) is not None:
            inside = reading.at_most(cut)
            low = np.where(inside, low, np.maximum(low, cut))
            high = np.where(inside, np.minimum(high, cut), high)
    low = np.where(high - low <= NARROWEST * high, high, low)
    return low / reporting.truncation, high / reporting.truncation, is_bare


def _top_of_zeros(low: Floats, half: Floats, is_bare: Bools, family: Ints) -> Floats:
    """Return each row's upper limit, which applies if its p-value is a zero without digits.

    Such a zero is taken to be rounded like most of its family, so the limit is the median
    half-width of the family's rounding intervals. With k such zeros, that limit is kept between the
    lower ends of the smallest and the k-th smallest positive values.
    """
    positive = pd.DataFrame({"low": low, "half": half, "family": family})[low > 0].sort_values(
        "low"
    )
    zeros = pd.Series(family[is_bare]).value_counts()
    groups = positive.groupby("family")
    finest = positive[groups.cumcount() < positive["family"].map(zeros)].groupby("family")["low"]
    upper_end = np.fmax(finest.min(), np.minimum(finest.max(), groups["half"].median()))
    return np.asarray(pd.Series(upper_end).reindex(family).fillna(np.inf), dtype=float)


def _attainable(p: Floats, lower: Vector, labels: entries.RowLabels, errors: str) -> Floats:
    value = entries.read(lower, "p_lower", text.read_statistic).value
    bad = ~((value >= 0) & (value <= p * (1 + NARROWEST))) & ~np.isnan(p)
    problem = "Each test needs its next smaller attainable p-value, or 0: a number from 0 to its p."
    entries.refuse(bad, lower, labels, "p_lower", problem, errors)
    return np.where(bad, np.nan, np.abs(value))


def _power_of_first_digit(p: Floats) -> Floats:
    exponent = np.floor(np.log10(np.fmax(np.abs(p), _POWERS_OF_TEN[-1])))
    return np.asarray(_POWERS_OF_TEN[-exponent.astype(np.intp)])


def _to_digits(p: Floats, digits: int) -> Floats:
    first = _power_of_first_digit(p)
    return np.asarray((p / first).round(digits - 1) * first)


def _as_text(item: object) -> object:
    """A Decimal and bytes keep their trailing zeros, as text does."""
    if isinstance(item, bytes):
        return item.decode(errors="replace")
    return str(item) if isinstance(item, Decimal) else item


def _last_places(p: Floats, given: Vector, precision: type) -> Floats:
    """The value of a 1 in each entry's last digit; 0 for an entry with over six digits."""
    tolerance = max(float(np.finfo(precision).eps) / 2, 1e-14)
    # A float32 0.01 lies just under 0.01, hence the tolerance.
    first = _power_of_first_digit(p * (1 + 2 * tolerance))
    place = np.zeros(len(p))
    for digits in reversed(range(_MAX_DIGITS)):
        suffices = np.abs((p / first).round(digits) - p / first) <= tolerance * (p / first)
        place = np.where(suffices, first / 10**digits, place)
    if given.dtype.kind not in "fiu":
        items = pd.Series(np.asarray(given, dtype=object)).mask(np.isnan(p))
        if pd.api.types.infer_dtype(items, skipna=True) != "string":
            items = items.map(_as_text)
        codes, distinct = pd.factorize(items)
        places = [text.last_place(item) if isinstance(item, str) else np.nan for item in distinct]
        printed_place = np.array([*places, np.nan])[codes]
        place = np.where(np.isnan(printed_place), place, printed_place)
    is_bare_integer = (p % 1 == 0) & ((place > _LAST_PLACE_OF_WHOLE) | (place < 1e-300))
    return np.where(is_bare_integer, _LAST_PLACE_OF_WHOLE, place)
