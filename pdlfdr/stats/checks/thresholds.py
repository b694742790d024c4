"""A step in the density at a usual threshold of significance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from statistics import NormalDist

import numpy as np

from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks.finding import FEW_TESTS, Finding, alarm_z
from pdlfdr.stats.estimation import density_step, pi0
from pdlfdr.stats.estimation.density_step import Step

# The thresholds of significance in common use.
USUAL = (0.05, 0.01, 0.1)
# With millions of tests the polynomial's lack of fit is significant, so a step must also be this
# large. tests/benchmarks/alarms.py measures the false alarms that are left.
_LEAST = np.log(1.3)
# The regression is run only where a quick estimate is this many standard errors above 0: far fewer
# than a warning needs, so that it saves time and changes no verdict.
SUSPECT = 2.0
# Of four equal windows: the line through the first two less that through the last two, midway.
CONTRAST = (-0.5, 1.5, -1.5, 0.5)
# The z of real effects in t tests with 4 degrees of freedom is narrow, which looks like a rise of
# up to this much on the log scale. Beyond that, a rise is tested at this level in each call
# (tests/benchmarks/selection.py).
_SMALL_DF_BEND, _GRADUAL_LEVEL = 0.35, 0.02


def usual(reporting: Reporting) -> list[float]:
    """Those that lie inside the analysed range, and for which no ratio is given."""
    return [
        threshold
        for threshold in USUAL
        if threshold < 0.8 * reporting.truncation and threshold != reporting.selection_at
    ]


def find(
    sample: Sample, reporting: Reporting, typed: Sample | None, asked: Bools, n_families: float
) -> Finding:
    """The clearest step of each family that is asked about."""
    n = sample.n_families
    found, best = Finding(np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n)), np.zeros(n)
    asked = asked & (sample.present >= FEW_TESTS)
    if not asked.any() or not usual(reporting):
        return found
    # Bounds and rounding bend the quick estimate, and only the regression allows for them.
    quick = typed is None and reporting.decimals is None
    suspect = asked & (
        _quick(sample, reporting).T > SUSPECT if quick else np.ones((len(USUAL), 1), dtype=bool)
    )
    for threshold, some in zip(usual(reporting), suspect, strict=False):
        if not len(family := some.nonzero()[0]):
            continue
        size, _, evidence, *_ = density_step.measure(sample, threshold, reporting, typed, family)
        clear = (evidence > np.maximum(best[family], alarm_z(n_families))) & (size > _LEAST)
        hit = family[clear]
        found.where[hit], found.location[hit] = True, threshold / reporting.truncation
        found.statistic[hit], best[hit] = np.exp(size[clear]), evidence[clear]
    return found


def gradual(
    sample: Sample,
    reporting: Reporting,
    typed: Sample | None,
    asked: Bools,
    inflation: Callable[[Step], Floats] | None,
    n_families: float,
) -> Bools:
    """The families in which reporting rises gradually toward the declared threshold."""
    asked = asked & (sample.present >= FEW_TESTS)
    if reporting.selection_at is None or not asked.any():
        return np.zeros(len(asked), dtype=bool)
    family = np.flatnonzero(asked)
    ramp = density_step.measure_ramp(sample, reporting.selection_at, reporting, typed, family)
    error = ramp.error if inflation is None else ramp.widened(inflation(ramp)[family])
    critical = -NormalDist().inv_cdf(_GRADUAL_LEVEL / max(n_families, 1))
    asked[family] = ramp.size - _SMALL_DF_BEND > critical * error
    return asked


def share_if_cut(sample: Sample, reporting: Reporting, cut: Floats) -> Floats:
    """Each family's share of nulls among p ≤ cut, as ``selected_below`` would estimate it."""
    found = np.ones(len(cut))
    for at in np.unique(cut[cut > 0]).tolist():
        points = sample.distinct()
        kept = points.take(np.flatnonzero(points.x <= reporting.limit(at)))
        below = Sample(np.minimum(kept.x / at, 1), kept.start, kept.present, kept.rank)
        own = replace(reporting, selected_below=at, selection_at=None)
        found = np.where(cut == at, pi0.storey(below, own, below.m).value, found)
    return found


@cache
def windows(reporting: Reporting) -> Floats:
    """For each threshold, the edges of two equal windows on either side."""
    found = []
    for threshold in usual(reporting):
        edges = density_step.bins(threshold, reporting).edges
        found.append(
            edges.take(
                edges.searchsorted(threshold / reporting.truncation) + np.arange(-10, 11, 5),
                mode="clip",
            )
        )
    return np.reshape(found, (1, -1))


def _quick(sample: Sample, reporting: Reporting) -> Floats:
    """Per family and threshold: the step between two straight lines, over its error."""
    below = sample.even_count(windows(reporting)).reshape(sample.n_families, -1, 5)
    counts = below[..., 1:] - below[..., :-1] + 0.5
    found: Floats = (
        np.log(counts) @ CONTRAST / np.sqrt((1 / np.maximum(counts, 3)) @ np.square(CONTRAST))
    )
    return found
