"""The columns that ``calibrate`` can add, computed for rows in memory."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.engine.call import Request, Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.messages import WarningCollector
from pdlfdr.stats.arrays.sample import list_means
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.uncertainty import Uncertainty


def compute(rows: Rows, settings: Settings, request: Request) -> dict[str, Array]:
    """Fit each family and give the requested columns."""
    with WarningCollector(silent=not settings.is_checked):
        return of_intake(Intake(rows, settings), request)


def of_intake(intake: Intake, request: Request) -> dict[str, Array]:
    """Return the requested columns for tests that have been read, and may have been fitted."""
    fit = intake.checked_fit(ranked=bool(request.ranked))
    level = request.confidence
    uncertainty = None if level is None else Uncertainty(fit, level, intake.clusters())
    values = fit.columns(request.needed, uncertainty)
    return finish(intake, values, request)


def finish(intake: Intake, values: Mapping[str, Floats], request: Request) -> dict[str, Array]:
    """Lay the tests' values out by row, and add the decision."""
    result: dict[str, Array] = {name: intake.to_rows(by_test) for name, by_test in values.items()}
    if request.alpha is not None:
        result["reject"] = result["local_fdr"] <= request.alpha
    return {name: result[name] for name in request.dtypes}


def s_values(rows: Rows) -> dict[str, Floats]:
    """Return each row's s-value: the mean local false sign rate of the rows at least as sure.

    The rows' values are their local false sign rates. The mean is taken within each family, and is
    weighted by the column "weight". The column "is_listed" marks the rows that passed a cut-off.
    Those rows are ranked only among themselves, as they were in the fit.
    """
    rate = np.asarray(rows.columns.values, float)
    weight, is_listed = (
        np.asarray(rows.columns.arguments[k], float) for k in ("weight", "is_listed")
    )
    family = np.broadcast_to(rows.families.codes, rate.shape)
    result = np.full(len(rate), np.nan)
    for index in map(np.flatnonzero, (~np.isnan(rate), is_listed == 1)):
        if len(index):
            result[index] = list_means(rate[index], family[index], rows.families.n, weight[index])
    return {"s_value": result}
