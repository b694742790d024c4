"""What ``plot.hist`` and ``plot.curve`` draw: one fit's public results, thinned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.call import Levels
from pdlfdr.engine.notes import Problem
from pdlfdr.engine.summary import Summary, curve_table
from pdlfdr.stats.arrays.reporting import Scale
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation.fitting import Fit

MOST_POINTS = 1500


class View(NamedTuple):
    """One family, on the original scale."""

    summary: pd.Series[float]
    curve: pd.DataFrame  # its rows of Calibrator.to_frame
    stepped: bool
    scale: Scale
    top: float  # the end of the range in which tests were seen
    seen: Sample  # on Dask, a digest
    below: Floats  # the rows up to the end of each bar
    q_value: Floats
    pseudo_label: Floats
    ratio: float  # how many tests a row above the scale's seam stands for
    tests_per_row: float
    marks: list[tuple[str, float]]  # what looks wrong, and at which p-value

    @property
    def unit(self) -> float:
        """The width of the range that nulls fill."""
        return self.scale.unit

    def histogram(self) -> tuple[Floats, Floats, Floats]:
        """Edges; and in bins closed above, the density of the rows and of the tests not seen."""
        edges = np.arange(len(self.below) + 1) / len(self.below) * self.top
        below, seam = np.append(0, self.below), self.seen.count(np.array([[self.scale.seam]]))[0]
        hidden, width = (
            (self.ratio - 1) * np.maximum(below - seam, 0),
            np.diff(edges) * self.seen.m[0],
        )
        return edges, np.diff(below) / width, np.diff(hidden) / width

    def q_curve(self) -> tuple[Floats, Floats]:
        """The q-value at ranks that suit both a linear and a log axis."""
        n = len(self.q_value)
        ranks = np.append(np.linspace(1, n, MOST_POINTS), np.geomspace(1, n, MOST_POINTS))
        index = np.unique(ranks.round().astype(np.intp)) - 1
        return self.seen.x[index] * self.unit, self.q_value[index]

    def some_labels(self) -> tuple[Floats, Floats]:
        """The pseudo-labels at evenly spaced ranks."""
        step = -(-len(self.pseudo_label) // MOST_POINTS)
        return self.seen.x[::step] * self.unit, self.pseudo_label[::step]


class Drawing(NamedTuple):
    """What a plot needs of each family, and how many families it can draw."""

    levels: Levels
    allow: Callable[[int], None]
    bins: int = 20
    pseudo_labels: bool = False


def bar_ends(fit: Fit, bins: int) -> Floats:
    """Per family, the upper end of each bar of the histogram."""
    top = _top(fit) / fit.scale.unit
    return np.arange(1, bins + 1) / bins * top[:, None]


def _top(fit: Fit) -> Floats:
    known = fit.scale.has_absent & (fit.seen.largest > 0)
    return np.where(known, fit.seen.largest, fit.scale.unit)


def look_at(
    fit: Fit,
    seen: Sample,
    below: Floats,
    problems: Sequence[Problem],
    summary: Summary,
    levels: Levels,
) -> list[View]:
    """A view of each family."""
    scale = fit.scale
    columns, owner = curve_table(summary.curves, scale, levels)
    curves, q, label = (
        pd.DataFrame(columns),
        fit.ranked("q_value", seen),
        fit.ranked("pseudo_label", seen),
    )
    return [
        View(
            summary.table.iloc[g],
            curves[owner == g],
            not fit.estimator.smooth,
            scale,
            _top(fit)[g],
            seen.families(g, g + 1),
            below[g],
            q[seen.start[g] : seen.start[g + 1]],
            label[seen.start[g] : seen.start[g + 1]],
            fit.worth[g],
            fit.sample.m[g] / max(seen.m[g], 1),
            [
                (one.mark, one.finding.spot[g])
                for one in problems
                if one.mark and one.finding.where[g]
            ],
        )
        for g in range(seen.n_families)
    ]
