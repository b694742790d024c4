"""Fit the true variances and the effects, which under a cut depend on each other."""

from __future__ import annotations

import numpy as np

from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.effects import families, moderation, outliers, posterior
from pdlfdr.stats.effects.bayes import PosteriorOptions
from pdlfdr.stats.effects.families import FittedPriors, Study
from pdlfdr.stats.effects.points import WIDEST, Points


def design_effect(points: Points, clusters: Clusters, n_families: int) -> Floats:
    """Return the number of each family's tests that are as informative as one independent test.

    It is the squared factor by which the clusters widen a 95% interval for the mean of z, or for
    its variance, whichever is larger. It is capped so that a family counts as at least three tests.
    The result is an (n_families,) array.
    """
    z = points.z.clip(-WIDEST, WIDEST)
    z = (z - points.means(z, n_families)[points.family]).clip(-outliers.CLEAR_Z, outliers.CLEAR_Z)
    factor = np.maximum(*(clusters.inflation(values, 0.95) for values in (z, z**2)))
    return np.asarray(np.minimum(factor**2, points.sums(1.0, n_families) / families.FEWEST).clip(1))


def fit(points: Points, study: Study) -> FittedPriors:
    """Fit the distribution of the true variances if the errors are moderated, then the priors."""
    if not study.has_se or points.df is None or not len(points.t) or study.moderate is False:
        return families.fit(points, study, moderation.NONE)
    always = bool(study.moderate)
    selected = study.selected(points)
    if selected.critical is None or selected.chance is None:
        return families.fit(points, study, moderation.fit(points, always=always))
    if selected.chance.all():
        return families.fit(
            points, study, moderation.fit(points, selected.tests_per_row, always=always)
        )
    # A list that was cut at a p-value favours tests whose standard error came out small and whose
    # noise (estimate − true effect) came out large, so the errors alone understate the variance.
    # The error and the noise together still estimate it, and do so exactly for a null test. The
    # first round treats every test as null, so that its noise is its estimate.
    designs = moderation.fit(points, always=always).design
    fitted = families.fit(points, study, moderation.with_noise(points, [points.t], designs))
    if not len(designs):
        return fitted
    # The second round takes the noise from the first fit. A third would change little.
    effect = posterior.of(fitted, points, PosteriorOptions(None))
    se = np.exp(points.log_se)
    noise = [points.t - (effect.mean + side * effect.sd) / se for side in (1, -1)]
    return families.fit(points, study, moderation.with_noise(points, noise, designs))
