"""What ``plot.hist`` and ``plot.curve`` draw: one fit's public results, thinned."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.checks.base import Problem
from pdlfdr.engine.checks.evidence import PValues
from pdlfdr.engine.selection_views import SelectionView, look_at_selection
from pdlfdr.engine.summary import Summary, curve_table
from pdlfdr.stats.arrays.reporting import Reporting, has_two_decimals
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.checks.finding import AtPValue
from pdlfdr.stats.models.curves import CurvePerTest
from pdlfdr.stats.models.method import Fit
from pdlfdr.stats.models.model import Levels

MOST_POINTS = 1500
# The default bars are narrow around the usual thresholds, so that a step there shows.
_FINE_BARS = np.r_[1:7, 8, 10, 15, 20:101:10] / 100


class View(NamedTuple):
    """What the plots draw of one family, on the original scale of p."""

    summary: pd.Series[float]
    curve: pd.DataFrame  # These are the family's rows of ``Calibrator.to_frame``.
    stepped: bool
    reporting: Reporting
    range_end: float  # This is the upper end of the range in which tests were seen.
    observed: Sample  # On Dask this is a digest, which is a compressed sample.
    ends: Floats  # These are the upper ends of the bars.
    below: Floats  # This counts the rows up to the end of each bar.
    q_value: Floats
    pseudo_label: Floats
    selection: Selection  # This is the selection of this family alone.
    tests_per_row: float
    marks: list[tuple[str, float]]  # Each mark names a problem, and the p-value at which it shows.
    # With covariates, each test has its own curve. This holds a grid of p-values, and the 5%, 50%
    # and 95% quantiles of the curves at each of them.
    spread: Floats | None
    z_histogram: SelectionView | None

    @property
    def truncation(self) -> float:
        """The width of the range that nulls fill."""
        return self.reporting.truncation

    @property
    def ratio(self) -> float:
        return float(self.selection.ratio[0])

    def histogram(self) -> tuple[Floats, Floats, Floats]:
        """Return the bars' edges, the heights of the rows, and the heights of unreported tests.

        A height of 1 is the density that uniform p-values would have.
        """
        edges, first = np.unique(np.append(0, self.ends), return_index=True)
        below = np.append(0, self.below)[first]
        hidden = below * 0
        if self.ratio > 1:
            rows = self.observed.distinct()
            tests = self.selection.weigh(rows, self.reporting)
            hidden = (
                np.interp(below, np.append(0, rows.ranks()), np.append(0, tests.ranks())) - below
            )
        uniform = np.diff(edges) * self.observed.m[0] * self.tests_per_row
        return edges * self.truncation, np.diff(below) / uniform, np.diff(hidden) / uniform

    def q_curve(self) -> tuple[Floats, Floats]:
        """The q-value at ranks that suit both a linear and a log axis."""
        n = len(self.q_value)
        ranks = np.append(np.linspace(1, n, MOST_POINTS), np.geomspace(1, n, MOST_POINTS))
        index = np.unique(ranks.round().astype(np.intp)) - 1
        return self.observed.x[index] * self.truncation, self.q_value[index]

    def some_labels(self) -> tuple[Floats, Floats]:
        """The pseudo-labels at evenly spaced ranks."""
        step = -(-len(self.pseudo_label) // MOST_POINTS)
        return self.observed.x[::step] * self.truncation, self.pseudo_label[::step]


class Drawing(NamedTuple):
    """What a plot needs of each family."""

    levels: Levels
    bins: int | None = None
    pseudo_labels: bool = False
    only: tuple[int, ...] | None = None  # These families are drawn; None means all.


def bar_ends(fit: Fit, bins: int | None) -> Floats:
    """Per family, the upper end of each bar of the histogram. Some may be repeated."""
    reporting = fit.reporting
    printed = fit.as_printed
    range_end = (_observed_range_end(fit) / reporting.truncation)[:, None]
    if bins is not None:
        return np.arange(1, bins + 1) / bins * range_end
    is_full_range = reporting.selected_below is None and not reporting.has_absent
    ends = (_FINE_BARS if is_full_range else np.arange(1, 11) / 10) * range_end
    # A bar holds whole rounding intervals, or rounded values would draw a comb.
    is_coarse = has_two_decimals(printed.observed, reporting, np.arange(len(range_end)))[:, None]
    inside = ends * (1 - 1e-4)
    exact = reporting.decimals is None
    ends = np.where(
        is_coarse,
        replace(reporting, decimals=min(reporting.decimals or 2, 2)).edge(inside, 1),
        ends if exact else reporting.edge(inside, 1),
    )
    return np.column_stack([np.minimum(ends, range_end), range_end])


def _observed_range_end(fit: Fit) -> Floats:
    """Return the upper end of the range in which each family's p-values were seen."""
    known = fit.reporting.has_absent & (fit.observed.largest > 0)
    return np.where(known, fit.observed.largest, fit.reporting.truncation)


def look_at(
    fit: Fit,
    observed: Sample,
    ends: Floats,
    below: Floats,
    problems: Sequence[Problem],
    summary: Summary,
    drawing: Drawing,
) -> list[View]:
    """A view of each family that is to be drawn."""
    reporting = fit.reporting
    columns, family_of_row = curve_table(summary.curve, reporting, drawing.levels)
    curves = pd.DataFrame(columns)
    q_values = fit.q_values(observed)
    label = fit.pseudo_labels(observed)
    drawn = range(observed.n_families) if drawing.only is None else drawing.only
    spreads = {}
    if isinstance(fit.curve, CurvePerTest) and fit.tests is not None:
        spreads = fit.curve.spread(fit.tests, MOST_POINTS)
    return [
        View(
            summary.table.iloc[g],
            curves[family_of_row == g],
            fit.curve.is_stepped,
            reporting,
            _observed_range_end(fit)[g],
            observed.families(g, g + 1),
            ends[g],
            below[g],
            q_values[observed.start[g] : observed.start[g + 1]],
            label[observed.start[g] : observed.start[g + 1]],
            fit.selection.take(slice(g, g + 1)),
            fit.reweighted.m[g] / max(observed.m[g], 1),
            [
                (problem.check.mark, problem.finding.p[g])
                for problem in problems
                if problem.check.mark
                and problem.check.reads is PValues
                and problem.finding.where[g]
                if isinstance(problem.finding, AtPValue)
            ],
            spreads.get(g),
            z_histogram,
        )
        for g, z_histogram in zip(drawn, look_at_selection(fit, drawn), strict=True)
    ]
