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

# Authors print the tightest usual bound, so "< .05" lies above .01: a fifth of it.
BOUND_REACH = 5
# The smallest family that is checked for undeclared rounding. In a smaller one, the bias of half a
# printed step (0.005 / (1 - λ)) is under a third of the noise.
_MIN_TESTS = 2000
# The p-value at which that check looks for a decimal lattice. A round figure near Storey's λ.
PROBE = 0.8
# A value that so many tests share is no accident. A round figure: _MIN_TESTS tests give about 20 at
# each value of two digits.
MIN_TIES = 5
# Numerical tolerances, as shares of a printed step:
_FLOOR_SLACK = 1e-6  # keeps a value that lies on a border from being rounded down
_LATTICE_TOL = 1e-3  # how far a value may be from the lattice

# For .02 and for .03: the ends of its rounding interval, and of a narrow range around the value.
ROUND_VALUES = np.array([[0.015, 0.025, 0.0199, 0.0205], [0.025, 0.035, 0.0299, 0.0305]])
ROUND_VALUES *= 1 + 1e-9
# Values count as printed to two decimals if, beyond noise, the narrow ranges hold this share of
# the tests in the intervals. Exact values put 0.06 there.
_TWO_DECIMALS = 0.2


@dataclass(frozen=True)
class Reporting:
    """The rounding and selection of the reported p-values.

    A rounded value is analysed at the top of its rounding interval, divided by ``truncation``.

    With ``n_tests`` the tests above ``selected_below`` are counted as absent, not scaled away.
    """

    selected_below: float | None = None
    decimals: int | None = None
    has_absent: bool = False  # whether ``n_tests`` counts tests that have no row
    selection_at: float | None = None  # only with a selection ratio
    # Whether each test stands for a range of its own: by its last digit, or as a discrete test.
    ranges: Literal["printed", "discrete"] | None = None

    @property
    def truncation(self) -> float:
        """The p-value at which the list was cut, and which is analysed as 1."""
        return 1.0 if self.selected_below is None or self.has_absent else self.selected_below

    @property
    def rounding_width(self) -> float:
        """The width of a rounding interval."""
        return 0.0 if self.decimals is None else 10.0**-self.decimals / self.truncation

    @property
    def cut_off(self) -> float | None:
        """The p-value just below which the density is what is being estimated."""
        return self.selected_below or self.selection_at

    @property
    def selection_threshold(self) -> float:
        """``selection_at`` on the analysed scale. A row above it stands for several tests."""
        return self.limit(self.selection_at or 1.0)

    @property
    def censoring_interval(self) -> tuple[float, float]:
        """The range of a test that was typed as "< cut-off"."""
        top = (self.cut_off or 1.0) / self.truncation
        return top / BOUND_REACH, top

    def limit(self, level: float) -> float:
        """Where the tests reported as ``p <= level`` end."""
        if self.decimals is not None:
            power = 10.0**self.decimals
            level = (np.floor(level * power + _FLOOR_SLACK) + 0.5) / power
        return min(min(level, self.selected_below or 1.0) / self.truncation, 1.0)

    def edge(self, t: Floats, offset: int = 0) -> Floats:
        """The last border of a rounding interval at or below ``t``, or one that many further."""
        if self.decimals is None:
            return t
        power = 10.0**self.decimals
        index = np.floor(t * self.truncation * power - 0.5 + _FLOOR_SLACK)
        border = (index + offset + 0.5) / power / self.truncation
        return np.where(t >= 1, 1.0, np.clip(border, 0, 1))

    def as_given(self, x: float) -> float:
        """The p-value in the user's table that is analysed as ``x``."""
        p = x * self.truncation
        if self.decimals is not None:
            return round(p - self.rounding_width * self.truncation / 2 * (x < 1), self.decimals)
        options = (float(f"{p:.12g}"), p, np.nextafter(p, 0), np.nextafter(p, 1))
        return float(next((option for option in options if option / self.truncation == x), p))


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
    """Which of these families have so many ties at .02 and .03 that they must be rounded."""
    ends = ROUND_VALUES.reshape(1, -1) / reporting.truncation
    counts = sample.count(ends, family=family).reshape(-1, 2, 2, 2)
    around, tied = (counts[..., 1] - counts[..., 0]).sum(axis=1).T
    noise = 2 * np.sqrt(around)  # two Poisson standard deviations
    rounded: Bools = tied > _TWO_DECIMALS * around + noise + 2
    return rounded


def _has_few_digits(sample: Sample, reporting: Reporting) -> Ints:
    """The families printed to a few significant digits, which no option can declare.

    Their large values are neighbours on a decimal lattice, and their smallest are finer than it.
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
