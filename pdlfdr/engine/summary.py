"""The summary table, and the fitted families behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.containers.families import Families, match
from pdlfdr.engine import notes
from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.fitted_null import Nulls
from pdlfdr.engine.intake import Intake
from pdlfdr.inputs.covariates import Coding
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.clusters import Clusters
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.models.curves import Curve, bounds_at
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import CONFIDENCE, Levels, Model, Totals
from pdlfdr.stats.models.uncertainty import Uncertainty


@dataclass(frozen=True)
class Summary:
    """A table with a row for each family, and the model behind it: all that is kept of the data."""

    families: Families
    model: Model | None  # This is None for effects that were fitted in several batches.
    table: pd.DataFrame
    codings: tuple[Coding, ...] = ()  # These are the codings of the covariates.

    @property
    def curve(self) -> Curve:
        """The model, in a call that states the local FDR."""
        assert isinstance(self.model, Curve)
        return self.model

    def beside(self, cautious: Summary) -> Summary:
        """With the other summary's ``fdr_significant`` as ``cautious_fdr``, before the notes."""
        same = cautious.families.n == self.families.n
        row = np.arange(self.families.n) if same else match(self.families, cautious.families)
        table = self.table.copy()
        for end in ("", "_lower", "_upper"):
            values = np.append(cautious.table[f"fdr_significant{end}"], np.nan)[row]
            table.insert(table.shape[1] - 1, f"cautious_fdr{end}", values)
        return replace(self, table=table)

    @property
    def null_share(self) -> tuple[Families, Floats]:
        return self.families, self.table["pi0"].to_numpy()


def joined(parts: Sequence[Summary], order: Ints | None = None) -> Summary:
    """Summaries of different families as one, by default in the order of their keys."""
    families, order = notes.in_order([part.families for part in parts], order)
    first, *later = parts
    model = None
    if isinstance(first.model, Curve):
        model = first.model.joined([part.curve for part in later], order)
    table = pd.concat([part.table for part in parts]).take(order).reset_index(drop=True)
    return Summary(families, model, table, first.codings)


def checked_summary(intake: Intake, levels: Levels) -> Summary:
    """Fit, check and summarise families that are in memory."""
    fit, problems = intake.checked(ranked=False)
    listed = intake.listed(fit.selection, levels.significance)
    totals = fit.model.totals(listed, levels)
    summary = summarise(
        intake.families, fit, problems, totals, levels, listed.clusters, intake.nulls
    )
    return replace(summary, codings=intake.codings)


def summarise(
    families: Families,
    fit: Fit,
    problems: Sequence[Problem],
    totals: Totals,
    levels: Levels,
    clusters: Clusters | None = None,
    nulls: Nulls | None = None,
) -> Summary:
    """The model and its table, from a fit and what was added up over its rows."""
    uncertainty = Uncertainty(fit, levels.confidence or CONFIDENCE, clusters)
    model = fit.model if levels.confidence is None else fit.model.with_bounds(uncertainty)
    columns = model.summary(totals, levels, uncertainty)
    table = pd.DataFrame(columns | {"notes": notes.join(families.n, problems)})
    if "stored" in table:  # A stored model applies a fitted null to new statistics.
        table["stored_null"] = (
            None if nulls is None else pd.Series(nulls.by_family(families), dtype=object)
        )
    return Summary(families.without_rows(), model.for_new_tests(fit.tests), table)


def curve_table(
    curves: Curve, reporting: Reporting, levels: Levels
) -> tuple[dict[str, Floats], Ints]:
    """The columns of ``Calibrator.to_frame``, and the family of each row."""
    corners = curves.corners()
    analysed_p = corners.x
    family = seg.group_ids(corners.start)
    columns = {
        "p_value": analysed_p * reporting.truncation,
        "local_fdr": curves.at(analysed_p, family),
    }
    if levels.confidence is not None:
        columns["local_fdr_lower"], columns["local_fdr_upper"] = bounds_at(
            curves, analysed_p, family
        )
    columns["density"] = seg.ratio(
        curves.density_at(analysed_p, family), np.array(reporting.truncation)
    )
    return columns, family


def by_ratio(summaries: Sequence[Summary], ratios: Sequence[float]) -> pd.DataFrame:
    """Summaries at several selection ratios as one table, family by family."""
    families = summaries[0].families
    family = np.tile(np.arange(families.n), len(summaries))
    table = pd.concat([summary.table for summary in summaries], ignore_index=True).drop(
        columns="selection_ratio"
    )
    table.insert(0, "selection_ratio", np.repeat(ratios, families.n))
    order = np.argsort(family, kind="stable")
    return families.table(table.take(order).reset_index(drop=True), family[order])


class AcrossRatios(NamedTuple):
    """Each family's summary at the call's selection ratio, and its summaries at other ratios."""

    chosen: pd.DataFrame
    table: pd.DataFrame

    def of_family(self, g: int) -> AcrossRatios:
        n_ratios = len(self.table) // len(self.chosen)
        return AcrossRatios(self.chosen[g : g + 1], self.table[g * n_ratios : (g + 1) * n_ratios])
