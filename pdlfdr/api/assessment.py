"""Public functions that check calibration."""

from __future__ import annotations

from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from pdlfdr.api import returns
from pdlfdr.api.options import AssessOptions, public
from pdlfdr.api.scores import make_scoring
from pdlfdr.containers.table import Rows, not_on_dask
from pdlfdr.distributed import assessment as distributed_assessment
from pdlfdr.engine import diagrams
from pdlfdr.engine.assessment import Scoring, judge
from pdlfdr.engine.call import Settings, begin, check_naming
from pdlfdr.stats.arrays.segments import Floats


@public()
def reliability(data: Any, p: Any = None, **options: Unpack[AssessOptions]) -> pd.DataFrame:
    """The reliability diagram: among tests with about the same score, the share of true nulls.

    A calibrated score has ``null_rate`` near ``mean_score``. Pseudo-labels stand in for the
    truth, so the check cannot see a wrong pi0, or nulls that are not uniform.

    Returns
    -------
    A row per family, score and bin, holding:

    score, mean_score
        The score's name, and its mean in the bin; with a bandwidth, the grid point.
    null_rate, null_rate_lower, null_rate_upper
        The mean label, not clipped, with a 95% interval. Missing for an empty bin.
    n
        The tests in the bin; with a bandwidth, each counted by its kernel weight.
    bin_lower, bin_upper
        The bin, which includes its upper edge.
    bandwidth, in_range
        In place of those, with a bandwidth: its value, and whether the score reaches the grid
        point. Beyond its range the rate is an extrapolation.
    """
    call = begin(data, p, options)
    scoring = make_scoring(call, options, 0.2, smoothing=False)
    if call.table.partitioned:
        return diagrams.table(distributed_assessment.assessment(call, scoring), scoring)
    intake, scored, assessment = judge(call.table.rows(call.columns), call.settings, scoring)
    diagrams.allow_for_clusters(assessment, intake, scored, scoring)
    return diagrams.table(assessment, scoring)


@public(
    alpha="The threshold, and the cost of a miss, at which the risk is measured.",
    bandwidth="The kernel width of smooth_ece; by default, the width that equals the error.",
)
def evaluate(
    data: Any, p: Any = None, *, alpha: float = 0.2, **options: Unpack[AssessOptions]
) -> pd.DataFrame:
    """Measure each score as a forecast of whether the null is true. Lower is better throughout.

    Returns
    -------
    A row per family and score, holding:

    brier
        The mean of ``g² - 2 g y + y`` for score g and label y.
    calibration, refinement
        The mean squared gap of the binned diagram, and the rest of the Brier score.
    regret
        The Brier score less that of the best monotone score in hindsight.
    ece, smooth_ece
        The mean absolute gap of the binned diagram, and of the smoothed one.
    risk
        alpha for each missed effect, plus 1 - alpha for each false discovery, per test.
    """
    call = begin(data, p, options)
    scoring = make_scoring(call, options, alpha, smoothing=True)
    if call.table.partitioned:
        assessment = distributed_assessment.assessment(call, scoring)
    else:
        assessment = judge(call.table.rows(call.columns), call.settings, scoring)[2]
    metrics = [sums.metrics(scoring.width) for sums in assessment.tallies.values()]
    n = assessment.families.n
    columns = {"score": np.tile(np.array(list(assessment.tallies), dtype=object), n)}
    columns |= {
        name: np.column_stack([one[name] for one in metrics]).ravel() for name in metrics[0]
    }
    return assessment.families.table(columns, np.arange(n).repeat(len(metrics)))


@returns.table
@public()
def assess(
    data: Any,
    p: Any = None,
    *,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[AssessOptions],
) -> Any:
    """Add, for each score, the estimated share of true nulls among the tests scored like each.

    This is the ``null_rate`` of ``reliability`` in the test's bin, or at its score.

    Returns
    -------
    A new table with a column ``<score>_reliability`` for each score.
    """
    check_naming(prefix, overwrite)
    call = begin(data, p, options)
    if call.table.partitioned:
        raise not_on_dask("assess", "reliability gives the same rates as a small table")
    scoring = make_scoring(call, options, 0.2, smoothing=False)
    dtypes: dict[str, type] = {f"{name}_reliability": float for name in scoring.scores}
    kernel = partial(_assess_rows, settings=call.settings, scoring=scoring)
    found = call.table.map(kernel, call.columns, dtypes, call.settings.scope)
    return call.table.attach(found, prefix, overwrite)


def _assess_rows(rows: Rows, settings: Settings, scoring: Scoring) -> dict[str, Floats]:
    intake, scored, _ = judge(rows, settings, scoring)
    result = {}
    for name, item in scored.items():
        rate = np.full(len(intake.tests.x), np.nan)
        rate[item.kept] = diagrams.at_tests(item, scoring)
        result[f"{name}_reliability"] = intake.to_rows(rate)
    return result
