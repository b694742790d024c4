"""What ``plot.hist`` and ``plot.curve`` draw: one fit's public results, thinned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.call import Levels
from pdlfdr.engine.notes import Problem
from pdlfdr.engine.summary import Summary, curve_table
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation.fitting import Fit

MOST_POINTS = 1500


class View(NamedTuple):
    """One family, on the original scale."""

    summary: pd.Series[float]
    curve: pd.DataFrame  # its rows of Calibrator.to_frame
    stepped: bool
    reporting: Reporting
    top: float  # the end of the range in which tests were seen
    observed: Sample  # on Dask, a digest
    below: Floats  # the rows up to the end of each bar
    q_value: Floats
    pseudo_label: Floats
    ratio: float  # how many tests a row above the selection threshold stands for
    tests_per_row: float
    marks: list[tuple[str, float]]  # what looks wrong, and at which p-value

    @property
    def truncation(self) -> float:
        """The width of the range that nulls fill."""
        return self.reporting.truncation

    def histogram(self) -> tuple[Floats, Floats, Floats]:
        """Edges; and in bins closed above, the density of the rows and of the tests not seen."""
        edges = np.arange(len(self.below) + 1) / len(self.below) * self.top
        below, selection_threshold = (
            np.append(0, self.below),
            self.observed.count(np.array([[self.reporting.selection_threshold]]))[0],
        )
        hidden, width = (
            (self.ratio - 1) * np.maximum(below - selection_threshold, 0),
            np.diff(edges) * self.observed.m[0],
        )
        return edges, np.diff(below) / width, np.diff(hidden) / width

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
    """What a plot needs of each family, and how many families it can draw."""

    levels: Levels
    allow: Callable[[int], None]
    bins: int = 20
    pseudo_labels: bool = False


def bar_ends(fit: Fit, bins: int) -> Floats:
    """Per family, the upper end of each bar of the histogram."""
    top = _top(fit) / fit.reporting.truncation
    return np.arange(1, bins + 1) / bins * top[:, None]


def _top(fit: Fit) -> Floats:
    known = fit.reporting.has_absent & (fit.observed.largest > 0)
    return np.where(known, fit.observed.largest, fit.reporting.truncation)


def look_at(
    fit: Fit,
    observed: Sample,
    below: Floats,
    problems: Sequence[Problem],
    summary: Summary,
    levels: Levels,
) -> list[View]:
    """A view of each family."""
    reporting = fit.reporting
    columns, owner = curve_table(summary.curves, reporting, levels)
    curves, q, label = (
        pd.DataFrame(columns),
        fit.q_values(observed),
        fit.pseudo_labels(observed),
    )
    return [
        View(
            summary.table.iloc[g],
            curves[owner == g],
            not fit.estimator.method.is_smooth,
            reporting,
            _top(fit)[g],
            observed.families(g, g + 1),
            below[g],
            q[observed.start[g] : observed.start[g + 1]],
            label[observed.start[g] : observed.start[g + 1]],
            fit.selection_ratio[g],
            fit.reweighted.m[g] / max(observed.m[g], 1),
            [
                (one.mark, one.finding.location[g])
                for one in problems
                if one.mark and one.finding.where[g]
            ],
        )
        for g in range(observed.n_families)
    ]
