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
    """The table of ``compare``. Of a candidate, its families, estimator and covariates are read."""
    rows = call.table.rows(call.columns)
    intake = Intake(rows, call.settings)
    selection = intake.checked_fit(ranked=False).selection
    weight = intake.tests.weights(selection)
    by_row = intake.to_rows(np.ones(len(intake.tests.x)) if weight is None else weight)

    # Candidates that differ only in how they fit share their rows.
    layouts: dict[object, tuple[Rows, list[str]]] = {}
    for name, one in candidates.items():
        columns = one.columns.covariates
        key = (id(one.table), *map(id, columns.values()))
        if key not in layouts:
            layouts[key] = one.table.rows(Columns(call.columns.values, covariates=columns)), []
            layouts[key][0].warn_keyless(~np.isnan(by_row))
        layouts[key][1].append(name)
    codes = np.array(
        [np.broadcast_to(own.families.codes, by_row.shape) for own, _ in layouts.values()]
    )
    covariates = [read_covariates(own, None, call.settings.errors) for own, _ in layouts.values()]

    # Ties are ordered by the candidates' keys, so that the order of the rows changes nothing.
    intake.narrow(np.flatnonzero(codes[:, intake.index].min(axis=0) >= 0))
    intake.narrow(intake.tests.ordering())
    if not np.diff(intake.tests.x).all():
        keys = [*codes, *(column for _, given in covariates if given for column in given.values.T)]
        intake.narrow(np.lexsort([key[intake.index] for key in keys]))
        intake.narrow(intake.tests.ordering())
    tests = intake.tests
    clusters = intake.clusters()
    truth = read_truth(intake)
    fold = crossfit.assign_folds(tests, clusters, n_folds, seed)
    weight = by_row[intake.index]
    judged = np.ones(len(fold), dtype=bool) if truth is None else ~np.isnan(truth)
    used = np.flatnonzero(np.bincount(fold))
    if judged.sum() < crossfit.FEWEST_PER_FOLD * n_folds or len(used) < 2:
        raise ValueError(
            f"There are too few tests to compare fits: folds={n_folds} needs "
            f"{crossfit.FEWEST_PER_FOLD * n_folds}, in several clusters, and there are "
            f"{judged.sum()}."
        )

    null = held_out_loss.null_weights(tests)
    losses = {name: np.empty(len(fold)) for name in candidates}
    for (own, names), code, (codings, given) in zip(
        layouts.values(), codes, covariates, strict=True
    ):
        given = given and given.take(intake.index)
        grouped = replace(
            tests,
            family=code[intake.index],
            n_families=own.families.n,
            covariates=given,
            clusters=None if clusters is None else clusters.code,
        )
        if codings:
            refuse_identifiers(grouped, len(grouped.x))
            situation = Situation(Result.LOCAL_FDR, call.settings.reporting)
            problems = checks.run(situation, CovariateEvidence(grouped, own.families.n))
            notes.report(problems, own.families)
        order = grouped.ordering()  # sorted once, every fold's sample is sorted too
        grouped = grouped.subset(order)
        known = None if truth is None else truth[order]
        own_fold = fold[order]
        own_selection = selection.take(tests.codes[order])
        own_null = null[order]
        for k in with_progress(used.tolist(), "compare"):
            split = held_out_loss.Split(grouped, own_selection, held := own_fold == k)
            for name in names:
                losses[name][order[held]] = split.losses(
                    candidates[name].settings.estimator, own_null, known
                )

    cluster = np.arange(len(fold)) if clusters is None else clusters.code
    by_test = np.array([values[judged] for values in losses.values()])
    brier, difference, error = held_out_loss.rank(by_test, weight[judged], cluster[judged])
    if brier.min() < 0:
        _explain_negative(by_test[brier.argmin()])
    table = pd.DataFrame({"candidate": list(candidates), "brier": np.maximum(brier, difference)})
    table["difference"] = difference
    table["difference_se"] = error
    return table.sort_values("brier", kind="stable", ignore_index=True)


def _explain_negative(losses: Floats) -> None:
    """A Brier score cannot be negative, so the best is then given as 0. Noise needs no word."""
    if losses.mean() < -2 * losses.std() / np.sqrt(len(losses)):
        advice = Advice(
            f"The best Brier score is estimated as negative ({losses.mean():.3f}), and is given as "
            "0: there are more large p-values than nulls would give, as with low counts.",
            "The level of the scores means little, and the ranking favours cautious fits.",
            (Remedy("If some tests have no power", action="leave them out"),),
        )
        warn(ScoreWarning, advice)
