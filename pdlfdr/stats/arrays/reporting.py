"""How p-values were rounded or selected before they arrived, and how to count them despite that.

``Reporting`` describes the rounding and selection, and the scale on which p-values are analysed.
``count_unrounded`` counts the tests below a p-value that lies between two printed values. Plain
counts jump at each printed value, which would bias pi0 in the upper tail of a large family.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints, Side

# Authors print the tightest conventional bound that holds, so a p-value given as "< .05" lies above
# .01. The lower end of a censored value's range is its bound divided by this number.
BOUND_REACH = 5
# Only families with at least this many tests are checked for undeclared rounding. Rounding to two
# decimals biases pi0 by about 0.005 / (1 - λ), which in a smaller family is under a third of pi0's
# standard error.
_MIN_TESTS = 2000
# The check for undeclared rounding looks at the gap between the p-values on either side of this
# one. It is a round figure near Storey's λ.
PROBE = 0.8
# A p-value that this many tests share is taken as a sign of rounding. The number is a round figure:
# _MIN_TESTS tests give about 20 ties at each value with two decimals.
MIN_TIES = 5
# The next two are numerical tolerances, as fractions of the step between printed values.
_FLOOR_SLACK = 1e-6  # This keeps a value on a border from being rounded down.
_LATTICE_TOL = 1e-3  # A value may be this far from a multiple of the step.

# The rows are for p = .02 and p = .03. Each has the two ends of the value's rounding interval, and
# then the two ends of a narrow range around the value itself.
ROUND_VALUES = np.array([[0.015, 0.025, 0.0199, 0.0205], [0.025, 0.035, 0.0299, 0.0305]])
ROUND_VALUES *= 1 + 1e-9
# P-values count as printed to two decimals if the narrow ranges hold more than this share of the
# tests in the rounding intervals, after allowing for noise. For exact p-values the share is 0.06.
_TWO_DECIMALS = 0.2


@dataclass(frozen=True)
class Reporting:
    """This class describes how the reported p-values were rounded and selected.

    A rounded value is analysed at the upper end of its rounding interval, divided by
    ``truncation``. The result is said to be on the *analysed scale*. If the user gave ``n_tests``,
    nothing is divided: the tests above ``selected_below`` are counted as *absent*, which means that
    they were run but have no row.
    """

    selected_below: float | None = None
    decimals: int | None = None
    has_absent: bool = False  # This is true if ``n_tests`` counts tests that have no row.
    # Results above this p-value are less likely to be reported. It is None without a selection
    # ratio.
    selection_at: float | None = None
    # This says why each test has a range of its own: from its last printed digit, or because the
    # test is discrete. It is None if tests have no such ranges.
    ranges: Literal["printed", "discrete"] | None = None

    @property
    def truncation(self) -> float:
        """Return the p-value at which the list was cut, and which is analysed as 1."""
        return 1.0 if self.selected_below is None or self.has_absent else self.selected_below

    @property
    def rounding_width(self) -> float:
        """Return the width of a rounding interval."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals / self.truncation

    @property
    def cut_off(self) -> float | None:
        """Return the p-value at which reporting stops or becomes less likely, if there is one."""
        return self.selected_below or self.selection_at

    @property
    def selection_threshold(self) -> float:
        """Return ``selection_at`` on the analysed scale. A row above it stands for
        several tests.
        """
        return self.limit(self.selection_at or 1.0)

    @property
    def censoring_interval(self) -> tuple[float, float]:
        """Return the range, on the analysed scale, of a p-value that was given as "< cut-off"."""
        high = (self.cut_off or 1.0) / self.truncation
        return high / BOUND_REACH, high

    def limit(self, level: float) -> float:
        """Return the analysed p-value at which the tests reported as ``p <= level`` end."""
        if self.decimals is not None:
            power = 10.0**self.decimals
            level = (np.floor(level * power + _FLOOR_SLACK) + 0.5) / power
        return min(min(level, self.selected_below or 1.0) / self.truncation, 1.0)

    def edge(self, t: Floats, offset: int = 0) -> Floats:
        """Return the last border between rounding intervals at or below each ``t``.

        With an ``offset``, return the border that lies that many intervals higher.
        """
        if self.decimals is None:
            return t
        power = 10.0**self.decimals
        index = np.floor(t * self.truncation * power - 0.5 + _FLOOR_SLACK)
        border = (index + offset + 0.5) / power / self.truncation
        return np.where(t >= 1, 1.0, np.clip(border, 0, 1))

    def as_given(self, x: float) -> float:
        """Return the p-value in the user's table that is analysed as ``x``."""
        p = x * self.truncation
        if self.decimals is not None:
            return round(p - self.rounding_width * self.truncation / 2 * (x < 1), self.decimals)
        candidates = (float(f"{p:.12g}"), p, np.nextafter(p, 0), np.nextafter(p, 1))
        return float(
            next((candidate for candidate in candidates if candidate / self.truncation == x), p)
        )


def count_unrounded(
    sample: Sample, t: Floats, reporting: Reporting, side: Side = "right", *, even: bool = False
) -> Floats:
    """Estimate the number of tests whose p-value, before rounding, was at most ``t``.

    ``t`` has shape (1, k) or (n_families, k), and the result (n_families, k). Values that were not
    rounded are counted by ``Sample.count`` with ``side``, or if ``even`` by ``Sample.even_count``.
    """
    if reporting.decimals is not None or reporting.ranges is not None:
        return sample.even_count(t, whole=reporting.ranges is None)
    counts = sample.even_count(t) if even else sample.count(t, side)
    if sample.m.max(initial=0) >= _MIN_TESTS and len(family := _has_few_digits(sample, reporting)):
        counts[family] = sample.centred_count(t if len(t) == 1 else t[family], family)
    return counts


def has_two_decimals(sample: Sample, reporting: Reporting, family: Ints) -> Bools:
    """Return which of these families have so many ties at .02 and .03 that they must be rounded."""
    ends = ROUND_VALUES.reshape(1, -1) / reporting.truncation
    counts = sample.count(ends, family=family).reshape(-1, 2, 2, 2)
    around, tied = (counts[..., 1] - counts[..., 0]).sum(axis=1).T
    noise = 2 * np.sqrt(around)  # This is two Poisson standard deviations.
    rounded: Bools = tied > _TWO_DECIMALS * around + noise + 2
    return rounded


def _has_few_digits(sample: Sample, reporting: Reporting) -> Ints:
    """Return the large families that were printed to a few significant digits.

    No option can declare such rounding, so it is detected from the data. The two values on either
    side of ``PROBE`` must each be tied, and be consecutive multiples of a power of ten, such as .80
    and .81. The smallest positive value must be under half of that power of ten, which a fixed
    number of decimals would not allow.
    """
    family = np.flatnonzero(sample.m >= _MIN_TESTS)
    position = sample.locate(np.full(len(family), PROBE), family, "right")
    pair = np.column_stack([sample.x_at(position + i, family, np.nan, np.nan) for i in (-1, 0)])
    ties = (sample.count(pair, family=family) - sample.count(pair, "left", family)).min(axis=1)
    if not (ties >= MIN_TIES).any():
        return family[:0]
    low, high = pair.T * reporting.truncation
    step = 10 ** np.log10(high - low).round()
    one_step_apart = np.abs((high - low) / step - 1) < _LATTICE_TOL
    lattice = one_step_apart & (np.abs(low / step - (low / step).round()) < _LATTICE_TOL)
    smallest = sample.x_at(sample.locate(np.zeros(len(family)), family, "right"), family, 1.0, 1.0)
    has_finer_values = smallest * reporting.truncation < step / 2
    return family.compress(lattice & (ties >= MIN_TIES) & has_finer_values)
