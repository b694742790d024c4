"""Score and label each test, and add the results up by family."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pdlfdr.aliases import FunctionOfP
from pdlfdr.containers.families import Families
from pdlfdr.containers.table import agree
from pdlfdr.engine import notes
from pdlfdr.engine.assessment import given_scores
from pdlfdr.engine.call import Scoring
from pdlfdr.engine.checks.values import fallback
from pdlfdr.engine.intake import Intake
from pdlfdr.inputs import entries, text
from pdlfdr.messages import ScoreWarning, SmallFamilyWarning, listing, warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.assessment import crossfit, tally
from pdlfdr.stats.assessment.crossfit import HeldOut
from pdlfdr.stats.assessment.tally import Tally
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models.method import Fit

# This equals the default of ``bins``.
_QUANTILE_BINS = 10
# A pseudo-label divides by the count in its bin, and pi0 comes from the count in the tail. A test
# in the tail is in no other bin, so the counts are negatively correlated, which adds a little to
# the error. This factor keeps the test of calibration at its level in the simulations of
# tests/benchmarks/choosing.py.
_TAIL_COVARIANCE = 1.05


@dataclass
class Forecasts:
    """The tests that have both a label and this score, in family and p-value order."""

    kept: Bools | slice
    score: Floats
    label: Floats
    family: Ints
    tally: Tally
    grain: Floats | float = 0.0  # ``verdict.overconfidence`` describes this.


@dataclass
class Assessment:
    """The sums from which the tables of ``reliability`` and ``evaluate`` are computed."""

    families: Families
    tallies: dict[str, Tally]
    m: Floats
    pi0_estimate: Pi0Estimate | None  # This is None if known labels were used.
    pi0_bias: Floats | float
    # Clusters widen the intervals by these factors: for pi0, and for each score's points.
    pi0_inflation: Floats | float = 1.0
    bin_inflation: dict[str, Floats] = field(default_factory=dict)
    # This is the inflation of the count of small scores, which are the discoveries.
    small_inflation: dict[str, Floats] = field(default_factory=dict)
    grid_inflation: dict[str, Floats] = field(default_factory=dict)
    # This is the relative variance that covariates add to the labels of the small scores.
    grains: dict[str, Floats | float] = field(default_factory=dict)
    # This says how each score that was given as a column relates to p.
    relations: dict[str, given_scores.RelationToP] = field(default_factory=dict)
    # An estimated pi0 is only an upper bound, so this is True unless the user gave pi0.
    pi0_is_bound: bool = False
    has_absent: bool = False  # This is True if n_tests= counts tests that have no row.

    @classmethod
    def of(
        cls,
        families: Families,
        m: Floats,
        full_fit: Fit | None,
        pi0: Pi0Estimate | None,
        tallies: dict[str, Tally],
        relations: dict[str, given_scores.RelationToP],
    ) -> Assessment:
        """Build the assessment, and warn of the scores that cannot be judged.

        ``full_fit`` is the fit of all the tests, without any fold held out.
        """
        if pi0 is None or full_fit is None:
            return cls(families, tallies, m, None, 0.0, relations=relations)
        given_scores.report(relations, families)
        assessment = cls(families, tallies, m, pi0, full_fit.bias, relations=relations)
        assessment.pi0_is_bound = full_fit.estimator.pi0_is_bound
        assessment.has_absent = full_fit.reporting.has_absent
        return assessment

    def cannot_judge(self, name: str) -> Bools:
        """The families in which the score depends on more than p."""
        if name in self.relations and self.pi0_estimate is not None:
            return self.relations[name].depends_on_more
        return np.zeros(self.families.n, dtype=bool)

    @property
    def is_pi0_given(self) -> bool:
        """Whether the pseudo-labels rest on a pi0 that was not estimated."""
        return self.pi0_estimate is not None and not self.pi0_estimate.error.any()

    @property
    def pi0_error(self) -> Floats | None:
        """The error of log pi0, with shape (n_families,); or None for known labels.

        error = 1.05 * sqrt((standard error * cluster inflation)² + (bias / pi0)²)
        """
        if self.pi0_estimate is None:
            return None
        error: Floats = np.hypot(
            self.pi0_estimate.error * np.ravel(self.pi0_inflation),
            self.pi0_bias / self.pi0_estimate.value,
        )
        return _TAIL_COVARIANCE * error


class Judged(NamedTuple):
    # Its tests are in family and p-value order, without the families that are too small.
    intake: Intake
    forecasts: dict[str, Forecasts]
    assessment: Assessment


def judge(given: Intake, scoring: Scoring, *others: Scoring) -> Iterator[Judged]:
    """Score, label and tally the tests in memory, and yield a result for each scoring.

    A score that has to be fitted is computed for each fold from the other folds. The scorings
    differ only in their bins, so they share the folds and the fits.
    """
    intake = copy.copy(given)
    settings = intake.settings
    scoring.check_size(intake.families.n, len(intake.tests.x))
    intake.narrow(intake.tests.ordering())
    truth = read_truth(intake)
    has_selection = settings.reporting.selection_at is not None
    full_fit = (
        intake.checked_fit(ranked=True)
        if truth is None or scoring.fitted or has_selection
        else None
    )
    if full_fit is not None:
        _check_namesakes(intake, full_fit)
    fold = _split(intake, scoring)
    tests = intake.tests
    truth = read_truth(intake)
    template_fit = full_fit or Fit(tests.sample, settings.estimator, settings.reporting)
    held_out, pi0_estimate = crossfit.cross_fit(
        tests, fold, scoring.folds, template_fit, scoring.fitted, truth
    )
    held_out.weight = tests.weights(template_fit.selection)
    if full_fit is not None:
        failed = pi0_estimate.is_fallback & (tests.m > 0)
        notes.report([fallback(failed, full_fit)], intake.families)
    pi0_of_labels = pi0_estimate if truth is None else None
    for binning in (scoring, *others):
        forecasts, relations = score_tests(intake, held_out, binning)
        tallies = {name: item.tally for name, item in forecasts.items()}
        assessment = Assessment.of(
            intake.families, tests.m, full_fit, pi0_of_labels, tallies, relations
        )
        assessment.grains = {name: item.grain for name, item in forecasts.items()}
        yield Judged(intake, forecasts, assessment)


def _split(intake: Intake, scoring: Scoring) -> Ints:
    """Each test's fold, after dropping the families that are too small to split."""
    tests = intake.tests
    if scoring.folds == 1:
        return np.zeros(len(tests.x), dtype=np.intp)
    fold = crossfit.assign_folds(tests, intake.clusters(), scoring.folds, scoring.seed)
    sizes = seg.sums(
        tests.codes * scoring.folds + fold, tests.weight, tests.n_families * scoring.folds
    )
    small = too_small(sizes.reshape(-1, scoring.folds).T, intake.families)
    if small.any():
        kept = np.flatnonzero(~small[tests.codes])
        intake.narrow(kept)
        return fold[kept]
    return fold


def too_small(sizes: Floats, families: Families) -> Bools:
    """Return which families are too small to cross-fit, and warn of them.

    ``sizes`` counts the tests, and has shape (n_folds, n_families).
    """
    total = sizes.sum(axis=0)
    fewest_tests = crossfit.FEWEST_PER_FOLD * len(sizes)
    small: Bools = (total > 0) & ((total < fewest_tests) | (sizes == 0).any(axis=0))
    if small.any():
        warn(
            SmallFamilyWarning,
            f"Too few tests to split in {families.describe(small)}, so the results are missing. "
            f"{len(sizes)} folds need {fewest_tests} tests, in at least {len(sizes)} clusters.",
        )
    return small


def read_truth(intake: Intake) -> Floats | None:
    """The tests' known labels, if the call has any."""
    rows = intake.rows
    if rows.columns.labels is None:
        return None
    problem = "A label is 1 or True where the null is true, and otherwise 0 or False."
    return entries.read_flags(rows.columns.labels, rows.labels, "labels", problem)[intake.index]


def namesake_warning(name: str) -> None:
    """Warn that a built-in score has the name of a column with different values."""
    warn(
        ScoreWarning,
        f"score={name!r} means the built-in score, which is not the table's column of that name. "
        f"To judge the column, pass score=data[{name!r}]. To judge the built-in score without "
        "this warning, drop or rename the column.",
        topic=name,
    )


def _check_namesakes(intake: Intake, full_fit: Fit) -> None:
    """Warn of each column that has a built-in score's name, but not its values."""
    built_in: dict[str, Callable[[], Floats]] = {
        "p_value": intake.exact,
        "q_value": lambda: full_fit.column("q_value"),
        "local_fdr": lambda: full_fit.column("local_fdr"),
    }
    for name, values in built_in.items():
        column = intake.rows.columns.namesakes.get(name)
        if column is not None and not agree(values(), np.asarray(column)[intake.index], 1e-9):
            namesake_warning(name)


def score_tests(
    intake: Intake, held_out: HeldOut, scoring: Scoring
) -> tuple[dict[str, Forecasts], dict[str, given_scores.RelationToP]]:
    """Tally each score and check each given one, for tests in family and p-value order."""
    tests = intake.tests
    forecasts = {}
    relations = {}
    scores = {}
    for name, spec in scoring.scores.items():
        scores[name] = score_of(intake, held_out, name, spec)
        if spec is None:
            relations[name] = given_scores.RelationToP.of(intake, scores[name])
    common = _common_rows(scores) if scoring.measuring else 0.0
    for name, score in scores.items():
        spec = scoring.scores[name]
        default_labels = (held_out.label, held_out.best)
        labels, best = (
            held_out.by_score.get(spec, default_labels) if isinstance(spec, str) else default_labels
        )
        unknown = np.isnan(score + held_out.label + common)
        kept: Bools | slice = ~unknown if unknown.any() else slice(None)
        score = score[kept]
        label = labels[kept]
        family = tests.codes[kept]
        weight = None if held_out.weight is None else held_out.weight[kept]
        if not isinstance(scoring.bins, str):
            edges = scoring.bins[None]
        elif scoring.bins == "quantile":
            edges = tally.quantile_edges(score, family, tests.n_families, _QUANTILE_BINS)
        else:
            edges = tally.isotonic_edges(score, label, weight, family, tests.n_families)
        sums = tally.tally(
            score, label, best[kept], family, tests.n_families, edges, scoring.alpha,
            weight, smoothing=scoring.smoothing,
        )  # fmt: skip
        grain: Floats | float = 0.0
        if held_out.variance is not None and labels is not held_out.label:
            grain = sums.grain(held_out.variance[kept], score, family)
        forecasts[name] = Forecasts(kept, score, label, family, sums, grain)
    return forecasts, relations


def score_of(
    intake: Intake, held_out: HeldOut, name: str, spec: str | FunctionOfP | None
) -> Floats:
    """Return the value of one score for each test."""
    if not isinstance(spec, str):
        return _given(intake, name, spec)
    return intake.evaluate(lambda p: p) if spec == "p_value" else held_out.scores[spec]


def _common_rows(scores: Mapping[str, Floats]) -> Floats | float:
    """Return NaN for each test that lacks any score, and otherwise 0.

    Measures over different tests cannot be compared, so such tests are left out for all scores.
    """
    lacking = {name: np.isnan(score) for name, score in scores.items()}
    dropped = np.any(list(lacking.values()), axis=0)
    partial_scores = [name for name, missing in lacking.items() if missing.any()]
    if all((missing == dropped).all() for missing in lacking.values()):
        return 0.0
    warn(
        ScoreWarning,
        f"The score {listing(partial_scores, len(partial_scores))} is missing for some tests, so "
        f"{dropped.sum():,} of {len(dropped):,} are left out for all the scores, which are "
        "compared on the same rows. To judge a score on all its rows, pass it alone.",
        topic="rows",
    )
    return np.where(dropped, np.nan, 0.0)


def _given(intake: Intake, name: str, function: FunctionOfP | None) -> Floats:
    """Read a score that the user gave as a column or as a function of p."""
    rows = intake.rows
    column = (
        rows.columns.scores[name] if function is None else intake.to_rows(intake.evaluate(function))
    )
    value, relation = entries.read(column, "score", text.read_statistic)
    bad = (value < 0) | (value > 1 + 1e-9)
    if relation is not None:
        bad |= relation == text.Relation.UNREADABLE
    problem = f"The score {name!r} must be a probability, in [0, 1]."
    entries.refuse(bad, column, rows.labels, "score", problem, intake.settings.errors)
    return np.clip(np.where(bad, np.nan, value)[intake.index], 0, 1)
