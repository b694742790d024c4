"""Cross-validate whole ways of fitting on the same rows and folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.containers.columns import Columns, Rows
from pdlfdr.engine import notes
from pdlfdr.engine.assessment.forecasts import read_truth
from pdlfdr.engine.call import Call
from pdlfdr.engine.checks import table as checks
from pdlfdr.engine.checks.base import Situation
from pdlfdr.engine.intake import Intake, read_covariates
from pdlfdr.messages import ScoreWarning, warn, with_progress
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.assessment import crossfit, held_out_loss
from pdlfdr.stats.models.covariates import CovariateEvidence, refuse_identifiers
from pdlfdr.stats.models.method import Result


def compare(call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int) -> pd.DataFrame:
    """Return the table of ``compare``: each candidate's cross-validated Brier score.

    The tests are split into folds. Each candidate is fitted without a fold, and its local FDRs are
    scored on that fold. With loss(i) the held-out loss of test i, and w(i) its weight,

        brier = Σ w(i) loss(i) / Σ w(i).

    ``stats.assessment.held_out_loss`` defines the loss, and gives each candidate's difference from
    the best one with its standard error. Only a candidate's families, estimator and covariates are
    read. Everything else comes from ``call``.
    """
    rows = call.table.rows(call.columns)
    intake = Intake(rows, call.settings)
    selection = intake.checked_fit(ranked=False).selection
    weight = intake.tests.weights(selection)
    weight_by_row = intake.to_rows(np.ones(len(intake.tests.x)) if weight is None else weight)

    # Candidates that differ only in how they fit share their rows.
    layouts: dict[object, tuple[Rows, list[str]]] = {}
    for name, candidate in candidates.items():
        columns = candidate.columns.covariates
        key = (id(candidate.table), *map(id, columns.values()))
        if key not in layouts:
            layouts[key] = (
                candidate.table.rows(Columns(call.columns.values, covariates=columns)),
                [],
            )
            layouts[key][0].warn_keyless(~np.isnan(weight_by_row))
        layouts[key][1].append(name)
    codes = np.array(
        [
            np.broadcast_to(layout_rows.families.codes, weight_by_row.shape)
            for layout_rows, _ in layouts.values()
        ]
    )
    covariates = [
        read_covariates(layout_rows, None, call.settings.errors)
        for layout_rows, _ in layouts.values()
    ]

    # Ties are ordered by the candidates' keys, so that the order of the rows changes nothing.
    intake.narrow(np.flatnonzero(codes[:, intake.index].min(axis=0) >= 0))
    intake.narrow(intake.tests.ordering())
    if not np.diff(intake.tests.x).all():
        keys = [
            *codes,
            *(
                column
                for _, layout_covariates in covariates
                if layout_covariates
                for column in layout_covariates.values.T
            ),
        ]
        intake.narrow(np.lexsort([key[intake.index] for key in keys]))
        intake.narrow(intake.tests.ordering())
    tests = intake.tests
    clusters = intake.clusters()
    truth = read_truth(intake)
    fold = crossfit.assign_folds(tests, clusters, n_folds, seed)
    weight = weight_by_row[intake.index]
    is_judged = np.ones(len(fold), dtype=bool) if truth is None else ~np.isnan(truth)
    filled_folds = np.flatnonzero(np.bincount(fold))
    if is_judged.sum() < crossfit.FEWEST_PER_FOLD * n_folds or len(filled_folds) < 2:
        raise ValueError(
            f"There are too few tests to compare fits: folds={n_folds} needs "
            f"{crossfit.FEWEST_PER_FOLD * n_folds}, in several clusters, and there are "
            f"{is_judged.sum()}."
        )

    null_weight = held_out_loss.null_weights(tests)
    losses = {name: np.empty(len(fold)) for name in candidates}
    for (layout_rows, names), code, (codings, layout_covariates) in zip(
        layouts.values(), codes, covariates, strict=True
    ):
        layout_covariates = layout_covariates and layout_covariates.take(intake.index)
        grouped = replace(
            tests,
            family=code[intake.index],
            n_families=layout_rows.families.n,
            covariates=layout_covariates,
            clusters=None if clusters is None else clusters.code,
        )
        if codings:
            refuse_identifiers(grouped, len(grouped.x))
            situation = Situation(Result.LOCAL_FDR, call.settings.reporting)
            problems = checks.run(situation, CovariateEvidence(grouped, layout_rows.families.n))
            notes.report(problems, layout_rows.families)
        order = grouped.ordering()  # One sort leaves the sample of every fold sorted too.
        grouped = grouped.subset(order)
        sorted_truth = None if truth is None else truth[order]
        sorted_fold = fold[order]
        sorted_selection = selection.take(tests.codes[order])
        sorted_null_weight = null_weight[order]
        for k in with_progress(filled_folds.tolist(), "compare"):
            split = held_out_loss.Split(grouped, sorted_selection, is_held_out := sorted_fold == k)
            for name in names:
                losses[name][order[is_held_out]] = split.losses(
                    candidates[name].settings.estimator, sorted_null_weight, sorted_truth
                )

    cluster = np.arange(len(fold)) if clusters is None else clusters.code
    by_test = np.array([values[is_judged] for values in losses.values()])
    brier, difference, standard_error = held_out_loss.rank(
        by_test, weight[is_judged], cluster[is_judged]
    )
    if brier.min() < 0:
        _explain_negative(by_test[brier.argmin()])
    table = pd.DataFrame({"candidate": list(candidates), "brier": np.maximum(brier, difference)})
    table["difference"] = difference
    table["difference_se"] = standard_error
    return table.sort_values("brier", kind="stable", ignore_index=True)


def _explain_negative(losses: Floats) -> None:
    """Warn that the best Brier score is negative, unless noise can explain it.

    A true Brier score cannot be negative, so the table then gives the best one as 0.
    """
    if losses.mean() < -2 * losses.std() / np.sqrt(len(losses)):
        advice = Advice(
            f"The best Brier score is estimated as negative ({losses.mean():.3f}), and is given as "
            "0: there are more large p-values than nulls would give, as with low counts.",
            "The level of the scores means little, and the ranking favours cautious fits.",
            (Remedy("If some tests have no power", action="leave them out"),),
        )
        warn(ScoreWarning, advice)
