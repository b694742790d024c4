"""Fit the true variances and the effects, which under a cut depend on each other."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.effects import families, moderation, posterior
from pdlfdr.stats.effects.families import Fitted, Study
from pdlfdr.stats.effects.points import Points

# Rounds of fitting the two in turn. More change little (tests/benchmarks/effects.py).
_ROUNDS = 2


def fit(points: Points, study: Study) -> Fitted:
    if not study.has_se or points.df is None or not len(points.t):
        return families.fit(points, study, moderation.NONE)
    selected = study.selected(points)
    if selected.critical is None or selected.chance is None:
        return families.fit(points, study, moderation.fit(points))
    if selected.chance.all():
        tests_per_row = np.where(np.abs(points.t) < selected.critical, 1 / selected.chance, 1)
        return families.fit(points, study, moderation.fit(points, tests_per_row))
    # A cut keeps the tests whose error came out small and whose noise came out large. Together the
    # two still estimate the variance, and for a null exactly. At first every test is taken for one.
    designs = moderation.fit(points).design
    fitted = families.fit(points, study, moderation.with_noise(points, [points.t], designs))
    for _ in range(_ROUNDS if len(designs) else 0):
        effect = posterior.of(fitted, points, posterior.Question(None))
        se = np.exp(points.log_se)
        noise = [points.t - (effect.mean + side * effect.sd) / se for side in (1, -1)]
        fitted = families.fit(points, study, moderation.with_noise(points, noise, designs))
    return fitted
