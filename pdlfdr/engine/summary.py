"""The summary table, and the fitted families behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families
from pdlfdr.engine import notes
from pdlfdr.engine.call import Levels
from pdlfdr.engine.dependence import Inflation, inflation
from pdlfdr.engine.intake import Intake
from pdlfdr.inputs.covariates import Coding
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Imputed
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import Bounds
from pdlfdr.stats.estimation import intervals
from pdlfdr.stats.estimation.selection import weigh_count
from pdlfdr.stats.models.base import Fit
from pdlfdr.stats.models.curves import Curves
from pdlfdr.stats.models.uncertainty import null_share, with_band


@dataclass(frozen=True)
class RowCounts:
    """Per family, what is counted over rows. Counts of pieces add up."""

    missing: Floats
    discoveries: Floats
    significant: Floats
    threshold: Floats
    # The significant rows, with each range or bound counted by its share below the level.
    below_level: Floats

    @classmethod
    def of(cls, intake: Intake, curves: Curves, levels: Levels) -> RowCounts:
        tests = intake.tests
        families = intake.families
        codes = tests.codes
        n = families.n
        if families.keys is None:
            rows = np.array([float(len(intake.reading.value))])
        else:
            rows = seg.sums(families.codes + 1, None, n + 1)[1:]
        rejected = curves.of(tests) <= levels.alpha
        threshold = np.full(n, -1.0)
        np.maximum.at(threshold, codes[rejected], np.nan_to_num(intake.exact()[rejected], nan=-1))
        significant = intake.significant(levels.significance)
        limit = np.full(n, tests.reporting.limit(levels.significance))
        below = tests.known.share_significant(significant, limit)
        return cls(
            rows - tests.counts,
            seg.sums(codes[rejected], None, n),
            seg.sums(codes[significant], None, n),
            np.where(threshold < 0, np.nan, threshold),
            seg.sums(codes, below, n),
        )

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            self.missing + other.missing,
            self.discoveries + other.discoveries,
            self.significant + other.significant,
            np.fmax(self.threshold, other.threshold),
            self.below_level + other.below_level,
        )


@dataclass(frozen=True)
class Summary:
    """The table of ``summary`` and the curves behind it: all that is kept of the data."""

    families: Families
    curves: Curves
    table: pd.DataFrame
    # The censoring intervals that occurred, and the local FDR that each got.
    bounds: tuple[Bounds, Floats] | None = None
    codings: tuple[Coding, ...] = ()  # of the covariates


def fit_rows(
    intake: Intake, fit: Fit, problems: Sequence[notes.Problem], levels: Levels
) -> Summary:
    """Summarise families that are in memory."""
    tests = intake.tests
    counts = RowCounts.of(intake, fit.curves, levels)
    wider = inflation(intake, fit, levels.significance, levels.confidence or 0.95)
    found = summarise(intake.families, fit, problems, counts, levels, wider)
    if tests.covariates is not None:
        return replace(
            found, table=_over_covariates(found.table, intake, fit, levels), codings=intake.codings
        )
    if not isinstance(tests.known, Imputed):
        return found
    return replace(
        found,
        bounds=(tests.known.imputation.bounds, tests.known.mean_by_bound(fit.curves.at)),
    )


def _over_covariates(table: pd.DataFrame, intake: Intake, fit: Fit, levels: Levels) -> pd.DataFrame:
    """The summary of the pooled curve, with its estimates replaced by means over the tests."""
    tests = intake.tests
    curves = fit.curves
    weight = tests.weights(fit.selection_ratio)

    def total(values: Floats | Bools) -> Floats:
        return seg.sums(
            tests.codes, values if weight is None else values * weight, tests.n_families
        )

    prior = curves.prior_null(tests)
    significant = intake.significant(levels.significance)
    level = np.full(len(prior), tests.reporting.limit(levels.significance))
    at_level = curves.of(replace(tests, x=level, lower=None, censoring=None))
    pi0 = seg.ratio(total(prior), total(np.ones(len(prior))))
    local = seg.ratio(total(prior), total(prior / np.maximum(at_level, 1e-300)))
    return table.assign(
        pi0=pi0,
        pi0_lower=np.minimum(table["pi0_lower"], pi0),
        pi0_upper=np.maximum(table["pi0_upper"], pi0),
        p_threshold=np.nan,
        fdr_significant=seg.ratio(total(curves.of(tests) * significant), total(significant)),
        local_fdr_at_significance=np.where(
            table["local_fdr_at_significance"].isna(), np.nan, local
        ),
    )


def summarise(
    families: Families,
    fit: Fit,
    problems: Sequence[notes.Problem],
    counts: RowCounts,
    levels: Levels,
    wider: Inflation,
) -> Summary:
    """The curves and their table, from a fit and what was counted over its rows."""
    curves = fit.curves
    m = fit.observed.m
    level = levels.confidence or 0.95
    others = fit.sensitivity_fits(level, wider.ratio)
    if levels.confidence is not None:
        curves = with_band(fit, others, level, wider.blocks)

    def estimate(values: Floats) -> Floats:
        return np.where(m > 0, values, np.nan)

    lower, upper = intervals.envelope(null_share(one, level, wider.pi0) for one in (fit, *others))
    if callable(fit.estimator.pi0):
        lower = upper = np.full(len(m), np.nan)
    columns: dict[str, Array] = {
        "n_tests": m.round().astype(np.int64),
        "n_missing": counts.missing.astype(np.int64),
        "pi0": estimate(curves.pi0),
        "pi0_lower": estimate(np.minimum(lower, curves.pi0)),
        "pi0_upper": estimate(np.maximum(upper, curves.pi0)),
        "n_discoveries": counts.discoveries.astype(np.int64),
        "p_threshold": counts.threshold,
        "n_significant": counts.significant.astype(np.int64),
    }
    rates = _rates([fit, *others], curves, counts.below_level, levels, wider.significant)
    columns |= {name: estimate(values) for name, values in rates.items()}
    if fit.ratio is not None:
        ends = zip(
            ("", "_lower", "_upper"),
            (fit.selection_ratio, *fit.ratio.bounds(level, wider.ratio)),
            strict=True,
        )
        columns |= {f"selection_ratio{end}": estimate(values) for end, values in ends}
    if fit.estimator.method.pools:
        weight = curves.shrink_weight
        columns["shrink_weight"] = estimate(np.zeros(len(m)) if weight is None else weight)
    table = pd.DataFrame(columns | {"notes": notes.write(problems, fit)})
    return Summary(families.without_rows(), curves, table)


def _rates(
    fits: Sequence[Fit], curves: Curves, significant: Floats, levels: Levels, wider: Floats | float
) -> dict[str, Floats]:
    reporting = fits[0].reporting
    m = fits[0].observed.m
    level = levels.confidence
    family = np.arange(len(m))
    limit = np.full(len(m), reporting.limit(levels.significance))

    def per_null(fit: Fit) -> Floats:
        tests = weigh_count(significant, fit.observed, reporting, fit.selection_ratio)
        return seg.ratio(fit.reweighted.m * limit, np.where(tests > 0, tests, np.nan))

    def bounds(fit: Fit, level: float) -> intervals.Pair:
        # A test that is significant is not in the upper tail, so the two counts vary oppositely.
        share = fit.pi0_estimate
        error = np.sqrt(share.error**2 + (share.error > 0) * 2 / np.maximum(m, 1))
        down, up = intervals.count_margins(significant, m, level)
        rate = np.minimum(share.value * per_null(fit), 1.0)
        margin = intervals.critical_z(level) * error
        return intervals.around(rate, (down * wider, up * wider), share.value, margin * wider)

    fdr = {"": np.minimum(curves.pi0 * per_null(fits[0]), 1.0)}
    local = {"": curves.at(limit, family)}
    if level is not None:
        lower, upper = intervals.envelope(bounds(fit, level) for fit in fits)
        fdr |= {"_lower": np.minimum(lower, fdr[""]), "_upper": np.clip(upper, fdr[""], 1.0)}
        local["_lower"], local["_upper"] = curves.bounds_at(limit, family)
    # A declared cut-off says that no test below it is absent, though not where the next one lies.
    beyond = curves.is_beyond(limit, family)
    covered = levels.significance <= (reporting.selected_below or 0)
    cut = reporting.selected_below is not None and not covered
    return {
        name + end: np.where(unknown, np.nan, values)
        for name, rate, unknown in (
            ("fdr_significant", fdr, (beyond & (not covered)) | (cut and reporting.has_absent)),
            ("local_fdr_at_significance", local, beyond | cut),
        )
        for end, values in rate.items()
    }


def curve_table(
    curves: Curves, reporting: Reporting, levels: Levels
) -> tuple[dict[str, Floats], Ints]:
    """The columns of ``Calibrator.to_frame``, and the family of each row."""
    corners = curves.corners()
    t = corners.x
    family = seg.group_ids(corners.start)
    columns = {"p_value": t * reporting.truncation, "local_fdr": curves.at(t, family)}
    if levels.confidence is not None:
        columns["local_fdr_lower"], columns["local_fdr_upper"] = curves.bounds_at(t, family)
    columns["density"] = seg.ratio(curves.density_at(t, family), np.array(reporting.truncation))
    return columns, family


def by_ratio(found: Sequence[Summary], ratios: Sequence[float]) -> pd.DataFrame:
    """Summaries at several selection ratios as one table, family by family."""
    families = found[0].families
    family = np.tile(np.arange(families.n), len(found))
    table = pd.concat([one.table for one in found], ignore_index=True).drop(
        columns="selection_ratio"
    )
    table.insert(0, "selection_ratio", np.repeat(ratios, families.n))
    order = np.argsort(family, kind="stable")
    return families.table(table.take(order).reset_index(drop=True), family[order])
