"""What a check reports."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist
from typing import Any, Self

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.estimation.pi0 import FEW_TESTS as FEW_TESTS

# With fewer tests, the SD of a fitted null is off by more than a fifth (tests/benchmarks/nulls.py).
FEWEST = 100


@dataclass
class Finding:
    """The families that have a problem.

    A check's own subclass adds its figures, as arrays with a value for each family. Any other field
    holds for them all, and tells this finding from others of the same check.
    """

    where: Bools

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    @property
    def subject(self) -> tuple[Hashable, ...]:
        return tuple(v for v in vars(self).values() if not isinstance(v, np.ndarray))

    def take(self, families: Ints | int) -> Self:
        """The figures of some families; or of one, as plain numbers."""
        return replace(self, **{name: v[families] for name, v in self.arrays.items()})


@dataclass
class AtPValue(Finding):
    """A problem that shows at one p-value in each family."""

    p: Floats


@dataclass
class OfTests(Finding):
    """A problem of so many tests in each family."""

    n_tests: Floats


@cache
def alarm_z(level: float) -> float:
    """A one-sided significance level as a normal deviate."""
    return -NormalDist().inv_cdf(level)
