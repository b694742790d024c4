"""The table of ``evaluate``: each score's measures, and the verdict on its calibration."""

from __future__ import annotations

from enum import Enum

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Array
from pdlfdr.engine.assessment.forecasts import Assessment
from pdlfdr.engine.call import Scoring
from pdlfdr.messages import ScoreWarning, warn
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.assessment import verdict


class Verdict(Enum):
    """What the test of calibration found. The value says it in a few words."""

    NO_ERROR = "no sign of error"
    LOWER_PI0 = "right only with a lower π₀"
    OVERCONFIDENT = "overconfident among the discoveries"
    CAUTIOUS = "only too cautious"
    NEAR_ONE = "off only near 1"
    TOO_LOW = "too low above 0.2"
    ADJUSTED = "an error rate of lists"
    P_VALUE = "another quantity"
    UNJUDGED = "cannot be judged"


_READ_AS_ONE = " Read as the probability that one test is null, it is {error}."
_NOTES = {
    Verdict.NO_ERROR: "",
    Verdict.LOWER_PI0: "calibrated only if the share of nulls is {implied}. The check's own pi0 is "
    "{pi0}, but that is an upper bound, so the data cannot tell which is right. If it is the "
    "check's, the score is too low everywhere, by a factor of {shortfall:.3g}.",
    Verdict.OVERCONFIDENT: "overconfident among the discoveries: where it is at most {limit:g}, "
    "nulls are {factor} as common as it says, if their share is {pi0}. Do not read it as a "
    "probability.",
    Verdict.CAUTIOUS: "only too cautious: nulls are rarer than it says, so its discoveries stand.",
    Verdict.NEAR_ONE: "off only near 1: there are more large p-values than nulls would give, as "
    "with low counts. The discoveries stand. To check the rest, leave out the tests without power.",
    Verdict.TOO_LOW: "too low above 0.2, with no sign of that among the discoveries. Do not read "
    "its larger values as probabilities.",
    Verdict.ADJUSTED: "a different quantity, not a faulty one: a q-value or adjusted p-value is "
    "the error rate of a whole list.",
    Verdict.P_VALUE: "a different quantity, not a faulty one: a p-value is the chance of such a "
    "result under the null.",
    Verdict.UNJUDGED: "cannot be judged without labels=, since it depends on more than p.",
}
_SPARSE_LIST = (
    "off only near 1: the list has fewer rows than nulls alone would give, as where n_tests is too "
    "high or some hits are missing. The discoveries stand."
)
_HIGH_PI0 = (
    "off only near 1, as it must be if the given pi0 is above the true share of nulls. The "
    "discoveries stand."
)
_DISCOVERIES_PASS = (Verdict.CAUTIOUS, Verdict.NEAR_ONE, Verdict.TOO_LOW)
_ONLY_WITH_LOWER_PI0 = (
    " But its discoveries pass only if the share of nulls is {implied}. With the check's own "
    "{pi0}, they are overconfident."
)
# Only a score that was fitted in this call can be fitted another way.
_REFIT = " Let compare() choose another fit."
_IF_A_Q_VALUE = " If it is a q-value, that is no fault: those describe lists."
_MENDED_BY_REFIT = (Verdict.OVERCONFIDENT, Verdict.CAUTIOUS, Verdict.TOO_LOW)
_NEGATIVE = Advice(
    "A Brier score is estimated as negative ({:.3f}): there are more large p-values than nulls "
    "would give, as with low counts, or by chance among few tests.",
    "Its level then means little, but scores can still be compared.",
    (Remedy("If some tests have no power", action="leave them out"),),
)
_NEGATIVE_BY_PI0 = Advice(
    "A Brier score is estimated as negative ({:.3f}): the given pi0 is above the share of nulls "
    "that these tests show.",
    _NEGATIVE.effect,
)


def table(assessment: Assessment, scoring: Scoring) -> pd.DataFrame:
    """A row per family and score."""
    names = list(assessment.tallies)
    n = assessment.families.n
    by_score = [sums.metrics(scoring.width) for sums in assessment.tallies.values()]
    unjudged = np.column_stack([assessment.cannot_judge(name) for name in names]).ravel()
    columns: dict[str, Array] = {"score": np.tile(np.array(names, dtype=object), n)}
    for name in by_score[0]:
        values = np.column_stack([metrics[name] for metrics in by_score]).ravel()
        columns[name] = np.where(unjudged, np.nan, values)
    if scoring.confidence is not None:
        tested = verdicts(assessment, scoring)
        for name in ("ece_noise", "calibration_p", "implied_pi0", "notes"):
            columns[name] = tested[name]
    if (columns["brier"] < 0).any():
        advice = _NEGATIVE_BY_PI0 if assessment.is_pi0_given else _NEGATIVE
        warn(ScoreWarning, advice._replace(seen=advice.seen.format(np.nanmin(columns["brier"]))))
    return assessment.families.table(columns, np.arange(n).repeat(len(names)))


def verdicts(assessment: Assessment, scoring: Scoring) -> dict[str, Array]:
    """The test of calibration and what it means, by family and then by score."""
    by_score = [_verdict(assessment, name, scoring) for name in assessment.tallies]
    return {
        key: np.column_stack([columns[key] for columns in by_score]).ravel() for key in by_score[0]
    }


def _times(factor: float) -> str:
    return "many times" if np.isinf(factor) else f"about {factor:.2g} times"


def _verdict(assessment: Assessment, name: str, scoring: Scoring) -> dict[str, Array]:
    """Test the calibration of one score in each family, and explain the result.

    The score is first tested at the estimated pi0. That estimate is only an upper bound, so a score
    that the user gave is also tested at the lower pi0 that suits it best. The pi0 under which the
    score would be right on average is

        implied_pi0 = min(pi0 * Σ score / Σ pseudo-label, 1),

    or the mean score if the labels are known. Each family gets the first verdict in ``causes`` that
    applies. Every column of the result has shape (n_families,).
    """
    assert scoring.confidence is not None
    sums = assessment.tallies[name]
    spec = scoring.scores[name]
    small_inflation = assessment.small_inflation.get(name, 1.0)
    # A fitted score also carries the sampling noise of the folds that it was fitted to.
    if is_fitted := spec in scoring.fitted:
        small_inflation = small_inflation * np.sqrt(scoring.folds / (scoring.folds - 1))
    noise = verdict.Noise(
        assessment.pi0_error,
        assessment.bin_inflation.get(name, 1.0),
        small_inflation,
        assessment.grains.get(name, 0.0),
    )
    at_estimate = verdict.calibration(sums, noise, scoring.confidence, scoring.seed)
    result = at_estimate
    count, score, label = sums.bins[:3].sum(axis=2)
    if assessment.pi0_estimate is None:
        pi0 = seg.ratio(label, count)
        implied = seg.ratio(score, count)
    else:
        pi0 = assessment.pi0_estimate.value
        implied = np.minimum(pi0 * seg.ratio(score, label), 1)
        if assessment.pi0_is_bound and not isinstance(spec, str):
            result = verdict.at_best_pi0(sums, noise, at_estimate, scoring.confidence, scoring.seed)

    allowed = 1 - scoring.confidence + 1e-12
    fails = result.p_value <= allowed
    unjudged = assessment.cannot_judge(name)
    is_adjusted = fails & (spec == "q_value")
    if name in assessment.relations:
        is_adjusted = assessment.relations[name].is_adjusted(name)
    # Pseudo-labels can average above 1, which a score cannot reach: that is NEAR_ONE.
    causes = {
        Verdict.UNJUDGED: unjudged,
        Verdict.ADJUSTED: is_adjusted,
        Verdict.NO_ERROR: ~(at_estimate.p_value <= allowed),
        Verdict.P_VALUE: fails & (spec == "p_value"),
        Verdict.LOWER_PI0: ~fails,
        Verdict.OVERCONFIDENT: result.p_value_of_small <= allowed,
        Verdict.CAUTIOUS: result.is_mostly_high,
        Verdict.NEAR_ONE: result.is_mostly_beyond_one,
    }
    kinds = np.select(list(causes.values()), np.array(list(causes)), np.array(Verdict.TOO_LOW))
    notes = np.full(len(kinds), "", dtype=object)
    for g in np.flatnonzero(kinds != Verdict.NO_ERROR):
        direction = "too high" if at_estimate.is_mostly_high[g] else "too low"
        if at_estimate.p_value_of_small[g] <= allowed:
            direction = f"{_times(at_estimate.factor[g])} too low up to {at_estimate.limit[g]:g}"
        digits = 2 if pi0[g] - implied[g] >= 0.01 else 3
        template = _NOTES[kinds[g]]
        if kinds[g] is Verdict.NEAR_ONE and assessment.is_pi0_given:
            template = _SPARSE_LIST if assessment.has_absent else _HIGH_PI0
        if kinds[g] in _DISCOVERIES_PASS and at_estimate.p_value_of_small[g] <= allowed:
            template += _ONLY_WITH_LOWER_PI0
        notes[g] = template.format(
            factor=_times(at_estimate.factor[g]),
            limit=at_estimate.limit[g],
            implied=f"{implied[g]:.{digits}f}" if implied[g] >= 0.01 else f"{implied[g]:.1g}",
            pi0=f"{pi0[g]:.{digits}f}",
            shortfall=seg.ratio(pi0[g], implied[g]),
        )
        if fails[g] and kinds[g] in (Verdict.ADJUSTED, Verdict.P_VALUE):
            notes[g] += _READ_AS_ONE.format(error=direction)
        notes[g] += _REFIT * (is_fitted and kinds[g] in _MENDED_BY_REFIT)
        notes[g] += _IF_A_Q_VALUE * (not is_fitted and kinds[g] is Verdict.OVERCONFIDENT)
    figures = {
        "ece": sums.ece(),
        "ece_noise": at_estimate.ece_noise,
        "calibration_p": result.p_value,
        "implied_pi0": implied,
        "pi0": pi0,
    }
    columns: dict[str, Array] = {
        key: np.where(unjudged, np.nan, values) for key, values in figures.items()
    }
    return columns | {"fails": fails & ~unjudged, "verdict": kinds, "notes": notes}
