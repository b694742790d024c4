"""How much the dependence within clusters widens each interval of a fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.engine.intake import Intake
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation.pi0 import in_tail
from pdlfdr.stats.models.base import Fit


class Inflation(NamedTuple):
    """A factor per family, and for the local FDR one per block."""

    pi0: Floats | float = 1.0
    significant: Floats | float = 1.0
    blocks: Floats | None = None
    ratio: Floats | float = 1.0


def inflation(intake: Intake, fit: Fit, significance: float, level: float) -> Inflation:
    """A rate is the count in the upper tail (through pi0) over a count below; both vary."""
    clusters = intake.clusters()
    if clusters is None:
        return Inflation()
    tests = intake.tests
    knots = fit.curves.knots
    codes = tests.codes
    n = tests.n_families

    def relative(member: Floats) -> Floats:
        share: Floats = member / np.maximum(seg.sums(codes, member, n), 1)[codes]
        return share

    tail: Floats = relative(in_tail(tests)) * (fit.pi0_estimate.error > 0)[codes]
    step = None if fit.ratio is None else fit.ratio.step
    block = np.minimum(knots.locate(tests.x, codes), knots.start[codes + 1] - 1)
    return Inflation(
        clusters.inflation(tail, level),
        clusters.inflation(tail - relative(intake.significant(significance).astype(float)), level),
        clusters.inflation_by_block(tail, block, seg.group_ids(knots.start), level),
        1.0 if step is None else clusters.inflation(step.influence_of(tests), level),
    )
