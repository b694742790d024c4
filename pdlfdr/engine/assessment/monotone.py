"""Whether a given score is a monotone function of p, as pseudo-labels require."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdlfdr.containers.families import Families
from pdlfdr.engine.intake import Intake
from pdlfdr.messages import ScoreWarning, warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats

# The tests that a piece of a table keeps, to be compared with those of other pieces.
_KEPT = 4096


@dataclass(frozen=True)
class Order:
    """The families in which the score falls as p rises, or differs at equal p. Pieces add up."""

    broken: Bools
    some: Floats  # a column for each of some tests: its family, analysed p, given p and score

    @classmethod
    def of(cls, intake: Intake, score: Floats) -> Order:
        """For tests in family and p-value order."""
        tests = intake.tests
        p = intake.exact()
        known = np.array([tests.codes, tests.x, p, score])[:, ~np.isnan(score + p)]
        return cls._check(known, np.zeros(tests.n_families, dtype=bool))

    @classmethod
    def _check(cls, tests: Floats, broken: Bools) -> Order:
        other_family, further, other_p, rise = np.diff(tests)
        # Declared rounding can make ties of values that a score rightly tells apart.
        wrong = np.where(further == 0, (other_p == 0) & (np.abs(rise) > 1e-9), rise < -1e-9)
        found = seg.sums(tests[0, 1:].astype(np.intp), wrong & (other_family == 0), len(broken))
        return cls(broken | (found > 0), tests[:, :: tests.shape[1] // _KEPT + 1].copy())

    def __add__(self, other: Order) -> Order:
        both = np.hstack([self.some, other.some])
        return self._check(both[:, np.lexsort(both[2::-1])], self.broken | other.broken)


def report(orders: Mapping[str, Order], families: Families) -> None:
    broken = [
        f"{name!r} in {families.describe(one.broken, 100)}"
        for name, one in orders.items()
        if one.broken.any()
    ]
    if broken:
        warn(
            ScoreWarning,
            f"Not monotone in p: score {'; '.join(broken)}. Pseudo-labels can judge only a score "
            "that depends on p alone within a family. If it was fitted by group, pass the same "
            "by=; if it uses covariates, pass those and judge the built-in score.",
        )
