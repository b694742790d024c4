"""Public functions that check calibration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from pdlfdr.aliases import Data, Keys, Seed, Spec
from pdlfdr.api import source
from pdlfdr.api.calls import check_naming
from pdlfdr.api.candidates import Candidates, as_calls
from pdlfdr.api.options import AssessOptions, FitOptions, checked
from pdlfdr.api.scores import seed, with_scores
from pdlfdr.api.signatures import gives_table, public
from pdlfdr.api.source import begin
from pdlfdr.containers import keys
from pdlfdr.engine.assessment import diagrams, measures


@public()
def reliability(data: Data, p: Spec = None, **options: Unpack[AssessOptions]) -> pd.DataFrame:
    """The reliability diagram: among tests with about the same score, the share of true nulls.

    A calibrated score has ``null_rate`` near ``mean_score``. Pseudo-labels stand in for the
    truth, so the check cannot see a wrong pi0, or nulls that are not uniform. With ``covariates=``,
    the nulls in each bin are counted from the held-out tests with large p-values.

    Returns
    -------
    DataFrame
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

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Błasiok and Nakkiran (2024), Smooth ECE, ICLR.

    Dimitriadis, Gneiting and Jordan (2021), PNAS 118, e2016191118.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> table = tests.lfdr.reliability(score="p_value", bins=2)
    >>> table[["mean_score", "null_rate", "n"]].round(2)
       mean_score  null_rate     n
    0        0.20       0.58  3089
    1        0.74       0.94  1911
    """
    backend, call = begin(data, p, options)
    call, scoring = with_scores(call.about_intervals(), options, 0.2, measuring=False)
    source.warn_of_refit(data, p, options)
    return diagrams.table(backend.assessments(call, scoring)[0], scoring)


@public(
    alpha="The threshold, and the cost of a miss, at which the risk is measured.",
    confidence="Add ece_noise, calibration_p, implied_pi0 and notes: a test at this level.",
    bandwidth="The kernel width of smooth_ece; by default, the width that equals the error.",
)
def evaluate(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    confidence: float | None = None,
    **options: Unpack[AssessOptions],
) -> pd.DataFrame:
    """Measure each score as a forecast of whether the null is true. Lower is better throughout.

    Returns
    -------
    DataFrame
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
        ece_noise, calibration_p
            With confidence=: the ece that a calibrated score would stay under with that
            probability, and the p-value of the hypothesis that this one is calibrated.
            That test also asks, apart, whether the scores up to 0.2 are too low.
            A score that you give may rest on a lower pi0 than the estimate, which is an upper
            bound. It fails only if no such pi0 excuses it.
        implied_pi0
            With confidence=: the share of nulls under which the score is best calibrated.
        notes
            With confidence=: which way the score errs and where, or that it needs a lower pi0.

        The measures are missing for a score that depends on more than p, unless labels= is given.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Błasiok and Nakkiran (2024), Smooth ECE, ICLR.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> tests.lfdr.evaluate(confidence=0.95)[["score", "ece", "ece_noise"]].round(2)
           score   ece  ece_noise
    0    p_value  0.31       0.05
    1    q_value  0.23       0.07
    2  local_fdr  0.03       0.09
    """
    backend, call = begin(data, p, options)
    call = call if confidence is None else call.about_intervals()
    call, scoring = with_scores(call, options, alpha, measuring=True, confidence=confidence)
    if confidence is not None and isinstance(scoring.bins, str) and scoring.bins == "isotonic":
        raise ValueError(
            'confidence= cannot test bins="isotonic": the labels choose those bins, so chance '
            "alone gives them a larger error. Use other bins."
        )
    source.warn_of_refit(data, p, options)
    return measures.table(backend.assessments(call, scoring)[0], scoring)


@gives_table
@public()
def assess(
    data: Data,
    p: Spec = None,
    *,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[AssessOptions],
) -> Any:
    """Add, for each score, the estimated share of true nulls among the tests scored like each.

    This is the ``null_rate`` of ``reliability`` in the test's bin, or at its score.

    Returns
    -------
    DataFrame or Dataset
        A new table with a column ``<score>_reliability`` for each score.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> tests.lfdr.assess(score="q_value").head(2).round(2)
       p_value  is_null  q_value_reliability
    0     0.89     True                 1.01
    1     0.69     True                 0.90
    """
    check_naming(prefix, overwrite)
    backend, call = begin(data, p, options)
    call, scoring = with_scores(call, options, 0.2, measuring=False)
    return call.table.attach(backend.null_rates(call, scoring), prefix, overwrite)


COMPARE_MEANINGS = {
    "candidates": "A name for each way of fitting, with its by, dim, method, shrink, pi0 and "
    "covariates. By "
    "default the two methods; with by=, each of them pooled, separate and shrunk; and with "
    "covariates=, the fit that uses them.",
    "by": "The groups of the default candidates, and of any mapping or cluster. It also holds for "
    "your own candidates, if none of them has a by. A selection ratio is estimated once, in these "
    "groups, so that all candidates are judged on the same tests.",
}


@public(**COMPARE_MEANINGS)
def compare(
    data: Data,
    p: Spec = None,
    *,
    candidates: Candidates = None,
    folds: int = 5,
    cluster: Keys = None,
    labels: Spec = None,
    rng: Seed = 0,
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """Cross-validate ways of fitting on the same folds, without labels. The best comes first.

    Returns
    -------
    DataFrame
        A row per candidate, holding:

        candidate
            Its name.
        brier
            The estimated Brier score of its local FDR on new tests. If the best estimate is
            negative, all are raised so that it is 0.
        difference, difference_se
            That less the best one, with its paired standard error. Within two errors, call it a
            tie.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> table = studies.lfdr.compare({"pooled": {}, "by journal": {"by": "journal"}})
    >>> table.round(3)
        candidate  brier  difference  difference_se
    0  by journal  0.073       0.000          0.000
    1      pooled  0.075       0.002          0.001
    """
    # The call compare({...}) puts the candidates in the place of p.
    if isinstance(p, Mapping) and candidates is None:
        p, candidates = None, p
    backend, call = begin(data, p, options, cluster, regrouped=candidates is not None)
    if labels is not None:
        label_column = keys.column(call.table, labels, "labels", call.columns.values)
        call = call._replace(columns=replace(call.columns, labels=label_column))
    n_folds = checked({"folds": folds})["folds"]
    return backend.compare(call, as_calls(call, candidates, options), n_folds, seed(rng))
