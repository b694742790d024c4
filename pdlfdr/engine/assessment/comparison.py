"""Cross-validate whole ways of fitting on the same rows and folds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pdlfdr.containers.columns import Columns
from pdlfdr.engine.assessment.forecasts import read_truth
from pdlfdr.engine.call import Call
from pdlfdr.engine.intake import Intake
from pdlfdr.stats.assessment import comparison, folds


def compare(call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int) -> pd.DataFrame:
    """The table of ``compare``. Of a candidate, only its families and its estimator are read."""
    rows = call.table.rows(call.columns)
    intake = Intake(rows, call.settings)
    weight = intake.weights(intake.checked_fit(ranked=False).selection_ratio)
    by_row = intake.to_rows(np.ones(len(intake.tests.x)) if weight is None else weight)
    groupings = [
        one.table.rows(Columns(call.columns.values)).families for one in candidates.values()
    ]
    codes = np.array([np.broadcast_to(families.codes, by_row.shape) for families in groupings])
    for families in groupings:
        replace(rows, families=families).warn_keyless(~np.isnan(by_row))

    # Ties are ordered by the candidates' keys, so that the order of the rows changes nothing.
    order = np.lexsort(codes[:, intake.index])
    intake.narrow(order[codes[:, intake.index].min(axis=0)[order] >= 0])
    intake.narrow(intake.tests.ordering())
    tests, clusters, truth = intake.tests, intake.clusters(), read_truth(intake)
    fold, weight = folds.assign(tests, clusters, n_folds, seed), by_row[intake.index]
    judged = np.ones(len(fold), dtype=bool) if truth is None else ~np.isnan(truth)
    if judged.sum() < folds.FEWEST_PER_FOLD * n_folds or len(np.unique(fold)) < 2:
        raise ValueError(
            f"There are too few tests to compare fits: folds={n_folds} needs "
            f"{folds.FEWEST_PER_FOLD * n_folds}, in several clusters, and there are {judged.sum()}."
        )
    losses = np.array(
        [
            comparison.held_out_losses(
                replace(tests, family=code[intake.index], n_families=families.n),
                weight, fold, one.settings.estimator, truth,
            )
            for one, families, code in zip(candidates.values(), groupings, codes, strict=True)
        ]
    )  # fmt: skip
    cluster = np.arange(len(fold)) if clusters is None else clusters.code
    found = comparison.rank(losses[:, judged], weight[judged], cluster[judged])
    table = pd.DataFrame({"candidate": list(candidates)})
    table["brier"], table["difference"], table["difference_se"] = found
    return table.sort_values("brier", kind="stable", ignore_index=True)
