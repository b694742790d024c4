"""What a check reports, and how sure it must be."""

from __future__ import annotations

from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

from pdlfdr.stats.arrays.segments import Bools, Floats

# Below this, Storey's estimate of pi0 = 0.5 has a relative error of more than a quarter.
FEW_TESTS = 50
# The chance that one check raises a false alarm in a call, however many families the call has. With
# about ten checks, that keeps false alarms well under 1%.
_FALSE_ALARM = 0.0005


class Figures(NamedTuple):
    """What a check found in one family."""

    location: float  # the p-value at which it shows
    statistic: float
    detail: float
    subject: Any = None


class Finding(NamedTuple):
    """The families that have a problem, and the parts of each one's ``Figures``."""

    where: Bools
    location: Floats
    statistic: Floats
    detail: Floats | None = None
    subject: Any = None  # what it is about, if a check can find several things in a family

    def of(self, g: int) -> Figures:
        detail = 0.0 if self.detail is None else self.detail[g]
        return Figures(self.location[g], self.statistic[g], detail, self.subject)


def level(n_families: float) -> float:
    """The significance level for one family."""
    return _FALSE_ALARM / max(n_families, 1)


@cache
def alarm_z(n_families: float) -> float:
    """That level as a normal deviate."""
    return -NormalDist().inv_cdf(level(n_families))
