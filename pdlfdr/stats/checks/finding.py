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
    """The families that have a problem, which ``where`` flags.

    Each check has a subclass that adds its figures, as arrays with a value for each family. A field
    that is not an array applies to all families, and distinguishes this finding from other findings
    of the same check.
    """

    where: Bools

    @property
    def arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    @property
    def subject(self) -> tuple[Hashable, ...]:
        return tuple(value for value in vars(self).values() if not isinstance(value, np.ndarray))

    def take(self, families: Ints | int) -> Self:
        """Select the figures of some families. A single family's figures become scalars."""
        return replace(self, **{name: values[families] for name, values in self.arrays.items()})


@dataclass
class AtPValue(Finding):
    """A problem that shows at one p-value in each family."""

    p: Floats


@dataclass
class OfTests(Finding):
    """A problem that affects ``n_tests`` tests in each family."""

    n_tests: Floats


@cache
def alarm_z(level: float) -> float:
    """A one-sided significance level as a normal deviate."""
    return -NormalDist().inv_cdf(level)
