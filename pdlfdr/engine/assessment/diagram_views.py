"""What ``plot.reliability`` draws of each family."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.engine.assessment import diagrams
from pdlfdr.engine.assessment.forecasts import Assessment
from pdlfdr.engine.assessment.measures import verdicts
from pdlfdr.engine.call import Scoring

# The default bins have equal widths on the plot's square-root axis.
DRAWN_BINS = (np.arange(11) / 10) ** 2


class Diagram(NamedTuple):
    """One family's rows of ``reliability``, and of ``evaluate`` if a confidence is given."""

    points: pd.DataFrame
    measures: pd.DataFrame | None
    as_given: bool


def look_at_diagrams(
    drawn: Assessment, tested: Assessment, scoring: Scoring, *, as_given: bool
) -> list[Diagram]:
    """Return each family's diagram, with points from ``drawn`` and verdicts from ``tested``."""
    n = drawn.families.n
    n_scores = len(drawn.tallies)
    measures = None
    if scoring.confidence is not None:
        measures = pd.DataFrame(verdicts(tested, scoring)).assign(score=list(drawn.tallies) * n)
    columns, family = diagrams.points(
        drawn if as_given else diagrams.with_fuller_bins(drawn), scoring
    )
    points = pd.DataFrame(columns)
    return [
        Diagram(
            points[family == g],
            None if measures is None else measures[g * n_scores : (g + 1) * n_scores],
            as_given,
        )
        for g in range(n)
    ]
