"""The summary table, and the fitted families behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.containers.families import Families
from pdlfdr.engine import notes
from pdlfdr.engine.call import Levels, Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.scale import Scale
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.fitting import Fit
from pdlfdr.stats.estimation.pi0 import in_tail


@dataclass(frozen=True)
class Counts:
    """Per family, what is counted over rows. Counts of pieces add up."""

    missing: Floats
    discoveries: Floats
    significant: Floats
    threshold: Floats

    @classmethod
    def of(cls, intake: Intake, curves: Curves, levels: Levels) -> Counts:
        tests, families = intake.tests, intake.families
        codes, n = tests.codes, families.n
        if families.keys is None:
            rows = np.array([float(len(intake.reading.value))])
        else:
            rows = seg.sums(families.codes + 1, None, n + 1)[1:]
        rejected = tests.apply(curves.at) <= levels.alpha
        threshold = np.full(n, -1.0)
        np.maximum.at(threshold, codes[rejected], np.nan_to_num(intake.exact()[rejected], nan=-1))
        significant = _significant(intake, levels)
        return cls(
            rows - tests.counts,
            seg.sums(codes[rejected], None, n),
            seg.sums(codes[significant], None, n),
            np.where(threshold < 0, np.nan, threshold),
        )

    def __add__(self, other: Counts) -> Counts:
        return Counts(
            self.missing + other.missing,
            self.discoveries + other.discoveries,
            self.significant + other.significant,
            np.fmax(self.threshold, other.threshold),
        )


def _significant(intake: Intake, levels: Levels) -> Bools:
    inside, above = intake.reading.at_most(levels.significance), intake.reading.above
    return (inside if above is None else inside & ~above)[intake.index]


class Inflation(NamedTuple):
    """How much clustering widens each interval of the summary."""

    pi0: Floats | float = 1.0
    significant: Floats | float = 1.0
    local: Floats | float = 1.0


def _inflation(intake: Intake, curves: Curves, levels: Levels) -> Inflation:
    """A rate is the count in the upper tail (through pi0) over a count below; both vary."""
    clusters = intake.clusters()
    if clusters is None:
        return Inflation()
    tests, level = intake.tests, levels.confidence or 0.95
    codes, n = tests.codes, tests.n_families

    def relative(member: Floats) -> Floats:
        share: Floats = member / np.maximum(seg.sums(codes, member, n), 1)[codes]
        return share

    tail: Floats = relative(in_tail(tests)) * (curves.share.error > 0)[codes]
    limit = np.full(n, intake.settings.scale.limit(levels.significance))
    block = curves.knots.locate(limit, np.arange(n))
    in_block = tests.apply(lambda t, g: 1.0 * (curves.knots.locate(t, g) == block[g]))
    return Inflation(
        clusters.inflation(tail, level),
        clusters.inflation(tail - relative(_significant(intake, levels).astype(float)), level),
        clusters.inflation(tail - relative(in_block), level),
    )


@dataclass(frozen=True)
class Summary:
    """The table of ``summary`` and the curves behind it: all that is kept of the data."""

    families: Families
    curves: Curves
    table: pd.DataFrame
    # The "> x" bounds that occurred, and the local FDR that each got.
    bounds: tuple[Sample, Floats] | None = None


def fit_rows(intake: Intake, fit: Fit, levels: Levels) -> Summary:
    """Summarise families that are in memory."""
    curves, tests = fit.curves, intake.tests
    table = summarise(
        fit,
        intake.problems,
        Counts.of(intake, curves, levels),
        intake.settings,
        levels,
        _inflation(intake, curves, levels),
    )
    bounds = None
    if tests.spread is not None:
        bounds = tests.spread.bounds, tests.spread.average(curves.at(*tests.points()))
    return Summary(intake.families.without_rows(), curves, table, bounds)


def summarise(
    fit: Fit,
    problems: Sequence[notes.Problem],
    counts: Counts,
    settings: Settings,
    levels: Levels,
    inflation: Inflation,
) -> pd.DataFrame:
    """The columns of ``summary``, without the keys."""
    curves, m = fit.curves, fit.sample.m

    def estimate(values: Floats) -> Floats:
        return np.where(m > 0, values, np.nan)

    lower, upper = intervals.null_share(fit.share, levels.confidence or 0.95, inflation.pi0)
    if callable(settings.estimator.pi0):
        lower = upper = np.full(len(m), np.nan)
    columns: dict[str, Any] = {
        "n_tests": m.round().astype(np.int64),
        "n_missing": counts.missing.astype(np.int64),
        "pi0": estimate(curves.pi0),
        "pi0_lower": estimate(np.minimum(lower, curves.pi0)),
        "pi0_upper": estimate(np.maximum(upper, curves.pi0)),
        "n_discoveries": counts.discoveries.astype(np.int64),
        "p_threshold": counts.threshold,
        "n_significant": counts.significant.astype(np.int64),
    }
    rates = _rates(curves, counts.significant, settings.scale, levels, inflation)
    columns |= {name: estimate(values) for name, values in rates.items()}
    if settings.estimator.shrink:
        columns["shrink_weight"] = estimate(fit.shrink_weight)
    return pd.DataFrame(columns | {"notes": notes.write(problems, fit)})


def _rates(
    curves: Curves, significant: Floats, scale: Scale, levels: Levels, inflation: Inflation
) -> dict[str, Floats]:
    share, m, level = curves.share, curves.knots.m, levels.confidence
    family = np.arange(len(m))
    limit = np.full(len(m), scale.limit(levels.significance))
    per_null = m * limit / np.where(significant > 0, significant, np.nan)
    fdr = {"": np.minimum(curves.pi0 * per_null, 1.0)}
    local = {"": curves.at(limit, family)}
    if level is not None:
        # A test that is significant is not in the upper tail, so the two counts vary oppositely.
        error = np.sqrt(share.error**2 + (share.error > 0) * 2 / np.maximum(m, 1))
        down, up = intervals.count_margins(significant, m, level)
        wider = inflation.significant
        lower, upper = intervals.around(
            np.minimum(share.value * per_null, 1.0),
            (down * wider, up * wider),
            share.value,
            intervals.deviate(level) * error * wider,
        )
        fdr |= {"_lower": np.minimum(lower, fdr[""]), "_upper": np.clip(upper, fdr[""], 1.0)}
        local["_lower"], local["_upper"] = intervals.local_fdr(
            curves, limit, family, level, inflation.local
        )
    if levels.significance > (scale.selected_below or 1.0):
        local = {end: values * np.nan for end, values in local.items()}
    return {
        name + end: values
        for name, rate in (("fdr_significant", fdr), ("local_fdr_at_significance", local))
        for end, values in rate.items()
    }


def curve_table(curves: Curves, scale: Scale, levels: Levels) -> tuple[dict[str, Floats], Ints]:
    """The columns of ``Calibrator.to_frame``, and the family of each row."""
    corners = curves.corners()
    t, family = corners.x, seg.owners(corners.start)
    columns = {"p_value": t * scale.unit, "local_fdr": curves.at(t, family)}
    if levels.confidence is not None:
        bounds = intervals.local_fdr(curves, t, family, levels.confidence)
        columns["local_fdr_lower"], columns["local_fdr_upper"] = bounds
    columns["density"] = seg.ratio(curves.density_at(t, family), np.array(scale.unit))
    return columns, family
