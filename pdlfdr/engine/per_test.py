"""The columns that ``calibrate`` can add, computed for rows in memory."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Rows
from pdlfdr.engine.call import Request, Settings
from pdlfdr.engine.dependence import inflation
from pdlfdr.engine.intake import Intake
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.curves import Curves
from pdlfdr.stats.models.uncertainty import with_band


def compute(rows: Rows, settings: Settings, request: Request) -> dict[str, Array]:
    """Fit each family and give the requested columns."""
    intake = Intake(rows, settings)
    fit = intake.checked_fit(ranked=bool(request.ranked))
    known = {}
    if intake.tests.covariates is not None and request.columns != ("pseudo_label",):
        known["local_fdr"] = fit.curves.of(intake.tests)
    if "prior_null" in request.columns:
        known["prior_null"] = fit.curves.prior_null(intake.tests)
    if "q_value" in request.columns:  # it needs the most room to work in, so it goes early
        known["q_value"] = intake.q_values(fit, known.get("local_fdr"))
    if "pseudo_label" in request.columns:
        known["pseudo_label"] = intake.pseudo_labels(fit)
    curves = fit.curves if request.needs_curve else None
    if (level := request.confidence) is not None:
        wider = inflation(intake, fit, 0.05, level)
        curves = with_band(fit, fit.sensitivity_fits(level, wider.ratio), level, wider.blocks)
    return finish(intake, curves, known, request)


def finish(
    intake: Intake, curves: Curves | None, known: Mapping[str, Floats], request: Request
) -> dict[str, Array]:
    """Add what follows from the curves to the known columns, and lay all out by row."""
    values = dict(known)
    level = request.confidence
    if curves is not None and "local_fdr" not in values:
        values["local_fdr"] = curves.of(intake.tests)
        if level is not None:
            mean = intake.tests.known.mean
            lower = mean(lambda t, family: curves.bounds_at(t, family)[0])
            upper = mean(lambda t, family: curves.bounds_at(t, family)[1])
            values["local_fdr_lower"] = np.minimum(lower, values["local_fdr"])
            values["local_fdr_upper"] = np.maximum(upper, values["local_fdr"])
    result: dict[str, Array] = {name: intake.to_rows(v) for name, v in values.items()}
    if request.alpha is not None:
        result["reject"] = result["local_fdr"] <= request.alpha
    return {name: result[name] for name in request.dtypes}
