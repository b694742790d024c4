"""Score and label each test, and add the results up by family."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.containers.families import Families
from pdlfdr.containers.table import Rows, agree
from pdlfdr.engine import notes
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Prepared
from pdlfdr.inputs import columns, text
from pdlfdr.messages import warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.assessment import crossfit, folds, tally
from pdlfdr.stats.assessment.crossfit import Judged
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.fitting import Fit
from pdlfdr.stats.estimation.pi0 import NullShare

BUILT_IN = ("p_value", "q_value", "local_fdr")
_QUANTILE_BINS = 10


@dataclass(frozen=True)
class Plan:
    """The options of an assessment, checked."""

    # Each score's built-in name, its function of p, or None if it is a column of the call.
    scores: Mapping[str, str | Callable[[Floats], Any] | None]
    folds: int  # 1 if no score has to be fitted
    seed: int
    edges: Floats | None  # None for quantiles
    bandwidth: float | str | None
    alpha: float
    smoothing: bool

    @property
    def fitted(self) -> list[str]:
        return [name for name in BUILT_IN[1:] if name in self.scores.values()]

    @property
    def width(self) -> float | None:
        """The bandwidth, unless it is to be picked."""
        return None if isinstance(self.bandwidth, str) else self.bandwidth


@dataclass
class Scored:
    """One score's tests, in family and p-value order: those that have a score and a label."""

    kept: Bools | slice
    score: Floats
    label: Floats
    family: Ints
    tally: Tally


@dataclass
class Verdict:
    """The sums behind the tables."""

    families: Families
    tallies: dict[str, Tally]
    m: Floats
    share: NullShare | None  # None where true labels were used
    # With clusters, how much wider the intervals are: for pi0, and for each score's points.
    pi0_inflation: Floats | float = 1.0
    inflation: dict[str, Floats] = field(default_factory=dict)


def judge(
    rows: Rows, settings: Settings, plan: Plan
) -> tuple[Prepared, dict[str, Scored], Verdict]:
    """Assess rows that are in memory."""
    prepared = Prepared(rows, settings)
    prepared.narrow(prepared.tests.ordering())
    truth = read_truth(prepared)
    whole = prepared.fit(ranked=True) if truth is None or plan.fitted else None
    if whole is not None:
        _check_namesakes(prepared, whole)
    fold = _split(prepared, plan)
    tests, truth = prepared.tests, read_truth(prepared)
    judged, share = crossfit.cross_fit(tests, fold, plan.folds, settings.recipe, plan.fitted, truth)
    if whole is not None:
        notes.report({"blank": share.blank & (tests.m > 0)}, whole, prepared.families)
    scored = score_tests(prepared, judged, plan)
    tallies = {name: item.tally for name, item in scored.items()}
    return (
        prepared,
        scored,
        Verdict(rows.families, tallies, tests.m, share if truth is None else None),
    )


def _split(prepared: Prepared, plan: Plan) -> Ints:
    """Each test's fold, after dropping the families that are too small to split."""
    tests = prepared.tests
    if plan.folds == 1:
        return np.zeros(len(tests.x), dtype=np.intp)
    clusters = prepared.clusters()
    if clusters is None:
        fold = folds.assign(tests.counts.astype(np.intp), plan.folds, plan.seed)
    else:
        fold = folds.assign(np.diff(clusters.start), plan.folds, plan.seed)[clusters.code]
    sizes = seg.sums(tests.codes * plan.folds + fold, None, tests.n_families * plan.folds)
    small = too_small(sizes.reshape(-1, plan.folds).T, prepared.families)
    if small.any():
        kept = np.flatnonzero(~small[tests.codes])
        prepared.narrow(kept)
        return fold[kept]
    return fold


def too_small(sizes: Floats, families: Families) -> Bools:
    """Which families cannot be cross-fitted, from their sizes by fold; with a warning."""
    total, least = sizes.sum(axis=0), folds.FEWEST_PER_FOLD * len(sizes)
    small: Bools = (total > 0) & ((total < least) | (sizes == 0).any(axis=0))
    if small.any():
        warn(
            "too small",
            f"Too few tests to split in {families.describe(small)}, so the results are missing. "
            f"{len(sizes)} folds need {least} tests, in at least {len(sizes)} clusters.",
        )
    return small


def read_truth(prepared: Prepared) -> Floats | None:
    """The tests' known labels, if the call has any."""
    rows = prepared.rows
    if "labels" not in rows.columns:
        return None
    column = pd.Series(rows.columns["labels"], copy=False)
    truth = np.where(column.isna(), np.nan, column.isin([1, True]))
    bad = (truth == 0) & ~column.isin([0, False]).to_numpy(dtype=bool)
    problem = "A label is 1 or True where the null is true, and otherwise 0 or False."
    columns.refuse(bad, column, rows.labels, "labels", problem, None)
    return truth[prepared.index]


def namesake_warning(name: str) -> None:
    warn(
        f"namesake {name}",
        f"score={name!r} means the built-in score, which is not the table's column of that name. "
        f"To judge the column, pass score=data[{name!r}]. To judge the built-in score without "
        "this warning, drop or rename the column.",
    )


def _check_namesakes(prepared: Prepared, whole: Fit) -> None:
    tests = prepared.tests
    built_in: dict[str, Callable[[], Floats]] = {
        "p_value": prepared.exact,
        "q_value": lambda: tests.from_points(isotonic.q_values(whole.sample, whole.pi0)),
        "local_fdr": lambda: tests.apply(whole.model.at),
    }
    for name, values in built_in.items():
        column = prepared.rows.columns.get(f"namesake {name}")
        if column is not None and not agree(values(), column.take(prepared.index), 1e-9):
            namesake_warning(name)


def score_tests(prepared: Prepared, judged: Judged, plan: Plan) -> dict[str, Scored]:
    """Tally each score, for tests in family and p-value order."""
    tests, scored, unordered = prepared.tests, {}, []
    for name, spec in plan.scores.items():
        if isinstance(spec, str):
            score = prepared.evaluate(lambda p: p) if spec == "p_value" else judged.scores[spec]
        else:
            score = _given(prepared, name, spec)
            if (
                "labels" not in prepared.rows.columns
                and (mask := _unordered(prepared, score)).any()
            ):
                unordered.append(f"{name!r} in {prepared.families.describe(mask)}")
        unknown = np.isnan(score + judged.label)
        kept: Bools | slice = ~unknown if unknown.any() else slice(None)
        score, label, family = score[kept], judged.label[kept], tests.codes[kept]
        if plan.edges is None:
            edges = tally.quantile_edges(score, family, tests.n_families, _QUANTILE_BINS)
        else:
            edges = plan.edges[None]
        sums = tally.tally(
            score, label, judged.best[kept], family, tests.n_families, edges, plan.alpha,
            smoothing=plan.smoothing,
        )  # fmt: skip
        scored[name] = Scored(kept, score, label, family, sums)
    if unordered:
        warn(
            "not monotone",
            f"Not monotone in p: score {'; '.join(unordered)}. Pseudo-labels can judge only a "
            "score that depends on p alone within a family. If it was fitted by group, pass the "
            "same by=.",
        )
    return scored


def _given(prepared: Prepared, name: str, function: Callable[[Floats], Any] | None) -> Floats:
    rows = prepared.rows
    column = rows.columns[f"score {name}"] if function is None else None
    if function is not None:
        column = prepared.to_rows(prepared.evaluate(function))
    value, relation = columns.read(column, "score", text.read_statistic)
    bad = (value < 0) | (value > 1 + 1e-9)
    if relation is not None:
        bad |= relation == text.Relation.UNREADABLE
    problem = f"The score {name!r} must be a probability, in [0, 1]."
    columns.refuse(bad, column, rows.labels, "score", problem, prepared.settings.errors)
    return np.clip(np.where(bad, np.nan, value)[prepared.index], 0, 1)


def _unordered(prepared: Prepared, score: Floats) -> Bools:
    """The families in which the score falls as p rises, or differs at equal p."""
    tests = prepared.tests
    known = ~np.isnan(score + prepared.exact())
    x, score, family = tests.x[known], score[known], tests.codes[known]
    rise = np.diff(score)
    # Declared rounding can make ties of values that a score rightly tells apart.
    tied = np.diff(x) == 0
    same = np.diff(prepared.exact()[known]) == 0
    wrong = np.where(tied, same & (np.abs(rise) > 1e-9), rise < -1e-9) & (np.diff(family) == 0)
    return seg.sums(family[1:], wrong, tests.n_families) > 0
