"""Public functions that estimate: per test, per family, and as a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.calls import check_naming, levels, selection_ratios
from pdlfdr.api.options import FitOptions
from pdlfdr.api.signatures import gives_table, gives_values, public
from pdlfdr.api.source import begin
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.calibrator.record import Record
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.operations import Backend
from pdlfdr.engine.summary import by_ratio
from pdlfdr.inputs import checks
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.models.model import CONFIDENCE
from pdlfdr.stats.models.registry import METHODS

# The next lines work out every column that calibrate can add.
_OUTPUTS = [m.outputs for m in METHODS if m.outputs.result is Result.LOCAL_FDR]
_NAMES = [name for outputs in _OUTPUTS for name in outputs.names]
_BOUNDED = [name for outputs in _OUTPUTS for name in outputs.bounded]
_ALL_COLUMNS = tuple(Request(tuple(_NAMES), 0.2, 0.95, tuple(_BOUNDED)).dtypes)


def _without_intervals(
    data: Data, p: Spec, options: FitOptions, cluster: Keys
) -> tuple[Backend, Call]:
    """Begin a call that computes no intervals, and warn if ``cluster=`` is then of no use."""
    cluster = calls.without_intervals(data, cluster, options, "here without covariates=")
    return begin(data, p, options, cluster)


def _values(name: str, data: Data, p: Spec, options: FitOptions, cluster: Keys) -> Any:
    """Compute the result ``name`` for each test, and return it labelled like the input."""
    backend, call = _without_intervals(data, p, options, cluster)
    column = backend.columns(call, Request((name,)))[name]
    return call.table.labelled(column, name, call.columns.values)


@gives_values
@public()
def pseudo_label(
    data: Data, p: Spec = None, *, cluster: Keys = None, **options: Unpack[FitOptions]
) -> Any:
    """A stand-in for each test's hidden label: ``m * pi0`` times the gap to the next smaller p.

    Its expectation is about the local FDR. It can exceed 1, and is never clipped. Tied p-values
    share their gap equally.

    Returns
    -------
    ndarray, Series or DataArray
        One value per test, labelled like the input.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.pseudo_label([0.01, 0.02, 0.3, 0.8], pi0=0.5)
    array([0.02, 0.02, 0.56, 1.  ])
    """
    return _values("pseudo_label", data, p, options, cluster)


@gives_values
@public()
def local_fdr(
    data: Data, p: Spec = None, *, cluster: Keys = None, **options: Unpack[FitOptions]
) -> Any:
    """The probability that each test's null hypothesis is true, given its p-value.

    By default this is the isotonic regression of the pseudo-labels on p, capped at 1, which equals
    pi0 over the Grenander density estimate (Wadekar and Soloff). It costs at most O(m log m).

    Returns
    -------
    ndarray, Series or DataArray
        One value per test, labelled like the input.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.local_fdr([0.03, 0.04, 0.3, 0.9], pi0=0.5)
    array([0.04, 0.04, 0.52, 1.  ])
    """
    return _values("local_fdr", data, p, options, cluster)


@gives_values
@public()
def q_value(
    data: Data, p: Spec = None, *, cluster: Keys = None, **options: Unpack[FitOptions]
) -> Any:
    """Storey's q-value: the false discovery rate of the list that ends with each test.

    It is pi0 times the Benjamini-Hochberg value. It describes a list, not the test itself.
    With ``shrink=True`` only its pi0 is pooled, so in a small family it can contradict the local
    FDR, which is the one to trust.

    Returns
    -------
    ndarray, Series or DataArray
        One value per test, labelled like the input.

    References
    ----------
    Storey (2002), J. R. Stat. Soc. B 64, 479-498.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.q_value([0.03, 0.04, 0.3, 0.9], pi0=0.5)
    array([0.04, 0.04, 0.2 , 0.45])
    """
    return _values("q_value", data, p, options, cluster)


@gives_table
@public(
    columns='Which of "pseudo_label", "local_fdr" and "q_value" to add; by default all.',
    alpha="Add the column reject, which is local_fdr <= alpha: the support line procedure.",
    confidence="Add local_fdr_lower and local_fdr_upper, pointwise bounds at this level.",
)
def calibrate(
    data: Data,
    p: Spec = None,
    *,
    columns: str | Sequence[str] | None = None,
    alpha: float | None = None,
    confidence: float | None = None,
    cluster: Keys = None,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[FitOptions],
) -> Any:
    """Add each test's pseudo-label, local FDR and q-value to the table.

    Returns
    -------
    DataFrame or Dataset
        A new table. A Series or array gives a DataFrame, and a DataArray a Dataset. It adds:

        pseudo_label, local_fdr, q_value
            As the functions of these names give them.
        prior_null
            With covariates=: the share of nulls among tests with this row's covariates. The q-value
            is then the mean local FDR of the tests whose local FDR is at most this one.
        local_fdr_lower, local_fdr_upper
            With confidence=: bounds for the true local FDR. prior_null gets such bounds too.
        reject
            With alpha=: whether the local FDR is at most alpha. False where p is missing.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Soloff, Xiang and Fithian (2024), The edge of discovery, Ann. Statist. 52, 580-601.

    Examples
    --------
    >>> import pdlfdr
    >>> pdlfdr.calibrate([0.03, 0.04, 0.3, 0.9], pi0=0.5, alpha=0.2)
       p_value  pseudo_label  local_fdr  q_value  reject
    0     0.03          0.06       0.04     0.04    True
    1     0.04          0.02       0.04     0.04    True
    2     0.30          0.52       0.52     0.20   False
    3     0.90          1.20       1.00     0.45   False
    """
    check_naming(prefix, overwrite)
    method = calls.method(options)
    offered = method.outputs.names
    names = offered if columns is None else np.atleast_1d(np.array(columns, dtype=object))
    request = Request(
        tuple(dict.fromkeys(checks.choice("columns", name, offered) for name in names)),
        None if alpha is None else checks.fraction("alpha", alpha),
        None if confidence is None else checks.level("confidence", confidence),
        tuple(name for name in method.outputs.bounded if name == "local_fdr" or name in names),
    )
    if not request.dtypes:
        raise ValueError(f"columns= is empty. Pick from {', '.join(offered)}.")
    if confidence is None:
        cluster = calls.without_intervals(data, cluster, options, "without confidence=")
    backend, call = begin(data, p, options, cluster)
    call = call if confidence is None else call.about_intervals()
    call.table.record(alpha=request.alpha, confidence=request.confidence)
    return call.table.attach(backend.columns(call, request), prefix, overwrite, _ALL_COLUMNS)


_CONFIDENCE = "Add bounds for the two rates, at this level. pi0 always has bounds, by default 95%."


@gives_table
@public(confidence=_CONFIDENCE)
def summary(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = None,
    cluster: Keys = None,
    **options: Unpack[FitOptions],
) -> Any:
    """A row per family: its null share, its discoveries, and notes on broken assumptions.

    Returns
    -------
    DataFrame or Dataset
        A DataFrame with the group keys as columns, or for xarray a Dataset, holding:

        n_tests, n_missing
            The size of the family, and its rows that get no result.
        pi0, pi0_lower, pi0_upper
            The share of true nulls; with covariates=, the mean of prior_null.
        n_discoveries, p_threshold
            How many tests have a local FDR of at most alpha, and the largest p-value among them.
            With covariates= there is no one threshold, and it is missing.
        n_significant, fdr_significant
            How many tests are significant, and the estimated share of true nulls among them.
        local_fdr_at_significance
            The probability that a just significant test is a true null.
        selection_ratio, selection_ratio_lower, selection_ratio_upper
            With selection_ratio=, the ratio that was used, and for "auto" its interval.
        selection_midpoint, selection_width
            With selection_ratio=, the p-value at which reporting has risen half-way, and the width
            of that rise in z. A width of 0 is one step, which is what a given ratio means.
        shrink_weight
            With shrink=True, the weight on the pooled curve.
        cautious_fdr, cautious_fdr_lower, cautious_fdr_upper
            With selection_ratio=, the fdr_significant that selected_below=selection_at gives with
            an estimated pi0. It errs high: its local FDR of 100% at the cut-off is an assumption.
            It is missing if significance is above selection_at.
        notes
            What looks wrong with the family, if anything.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> studies.lfdr.summary(by="field")[["field", "n_tests", "pi0"]].round(2)
              field  n_tests   pi0
    0      Medicine     4503  0.65
    1  Neuroscience     6541  0.43
    2    Psychology     6617  0.48
    """
    checked_levels = levels(alpha, significance, confidence)
    backend, call = begin(data, p, options, cluster)
    source.warn_of_refit(data, p, options)
    family_summary = backend.both_readings(call, checked_levels)
    call.table.record(
        **vars(checked_levels) | {"confidence": checked_levels.confidence or CONFIDENCE}
    )
    return call.table.per_family(
        family_summary.families.table(family_summary.table), family_summary.families
    )


@public(confidence=_CONFIDENCE + " Calibrator.to_frame then has bounds too.")
def fit(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = None,
    cluster: Keys = None,
    **options: Unpack[FitOptions],
) -> Calibrator:
    """Fit the local FDR curve of each family, to score new p-values or to store.

    alpha, significance and cluster affect only the summary that the Calibrator carries.

    Returns
    -------
    Calibrator
        The curves without the data.

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> calibrator = tests.lfdr.fit()
    >>> calibrator([0.001, 0.05]).round(2)
    array([0.08, 0.44])
    """
    checked_levels = levels(alpha, significance, confidence)
    backend, call = begin(data, p, options, cluster)
    if call.settings.is_computed:  # New data get their p-values from add_p_value too.
        call = call._replace(p_name="p_value")
    return Calibrator(Record.of(call, backend.both_readings(call, checked_levels), checked_levels))


@public(ratios="The selection ratios to try, each 1 or more.", confidence=_CONFIDENCE)
def sensitivity(
    data: Data,
    p: Spec = None,
    *,
    ratios: Iterable[float] = (1, 2, 3, 5, 10, 20),
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = None,
    cluster: Keys = None,
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """The summary at each of several selection ratios: how much selective reporting would matter.

    Each ratio is that of one step at ``selection_at``.

    Returns
    -------
    DataFrame
        A row per family and ratio: the group keys, ``selection_ratio``, and the columns of
        ``summary``.

    References
    ----------
    Mathur and VanderWeele (2020), J. R. Stat. Soc. C 69, 1091-1119.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> table = tests.lfdr.sensitivity(ratios=[1, 3])
    >>> table[["selection_ratio", "pi0", "fdr_significant"]].round(2)
       selection_ratio   pi0  fdr_significant
    0              1.0  0.72             0.26
    1              3.0  0.79             0.49
    """
    if options.get("selection_ratio") is not None:
        raise ValueError("selection_ratio= is what sensitivity varies. Pass the values as ratios=.")
    checked_levels = levels(alpha, significance, confidence)
    backend, call = begin(data, p, {**options, "selection_ratio": 1}, cluster)
    values = selection_ratios(ratios, backend.n_families(call))
    source.warn_of_refit(data, p, options)
    ratio_calls = [call._replace(settings=replace(call.settings, ratio=value)) for value in values]
    cautious = backend.cautious(call, checked_levels)
    return by_ratio(
        [
            backend.summary(ratio_call, checked_levels).beside(cautious)
            for ratio_call in ratio_calls
        ],
        values,
    )


@public()
def null_proportion(
    data: Data, p: Spec = None, *, cluster: Keys = None, **options: Unpack[FitOptions]
) -> Any:
    """Estimate pi0, the share of true nulls, with the estimator that ``pi0=`` names.

    "storey" is ``min(1, (1 + #{p > λ}) / (m (1 - λ)))`` with ``λ = 1 - m ** (-1/5)``. "smoother"
    and "bootstrap" are those of R's qvalue. With nothing to go on, pi0 is 1, with a warning.

    The count above λ allows for rounding. With ``decimals=``, the tests of the rounding interval
    that holds λ are shared between its sides. So are those of a family of 2,000 or more that is
    visibly printed to a few significant digits. Under selection, each row counts as the tests that
    it stands for. With ``method="smooth"``, "auto" is the fitted density at p = 1.

    Returns
    -------
    float, Series or DataArray
        A float, or with families a Series by group (for xarray, a DataArray).

    References
    ----------
    Storey, Taylor and Siegmund (2004), J. R. Stat. Soc. B 66, 187-205.

    Storey and Tibshirani (2003), PNAS 100, 9440-9445.

    Examples
    --------
    >>> import numpy as np
    >>> import pdlfdr
    >>> round(pdlfdr.null_proportion(np.linspace(0, 1, 1000) ** 2), 2)
    0.54
    """
    backend, call = _without_intervals(data, p, options, cluster)
    families, values = backend.null_share(call)
    return call.table.one_per_family(values, "pi0", families)


@public(
    psi="A vectorised function of the p-values and a label, 1 for a true null and otherwise 0.",
    p="The column of p-values in data; or, without data, the p-values themselves.",
)
def expectation(
    psi: Callable[[Floats, Floats], ArrayLike],
    data: Data | None = None,
    p: Any = None,
    *,
    cluster: Keys = None,
    **options: Unpack[FitOptions],
) -> Any:
    """Estimate the mean of ``psi(p, y)`` over the tests, without seeing the labels ``y``.

    Any function of a binary label is linear in it, so this is the mean of
    ``psi(p, 0) + (psi(p, 1) - psi(p, 0)) * pseudo_label``. Passing the pseudo-label to ``psi``
    itself would be wrong. With ``selection_ratio=`` the mean is over all the tests that were run.
    With ``n_tests=`` it is over the rows, since ``psi`` cannot be evaluated for the absent tests.

    Returns
    -------
    float, Series or DataArray
        A float, or with families a Series by group (for xarray, a DataArray).

    References
    ----------
    Wadekar and Soloff (2026), Calibration without labels in multiple testing, arXiv:2606.19737.

    Examples
    --------
    The Brier score of the p-value, taken as a probability:

    >>> import pdlfdr
    >>> round(pdlfdr.expectation(lambda p, y: (y - p) ** 2, [0.03, 0.04, 0.3, 0.9], pi0=0.5), 4)
    0.0563
    """
    if not callable(psi):
        raise TypeError(f"psi must be a function of p and y; got a {type(psi).__name__}.")
    data, p = (p, None) if data is None else (data, p)
    backend, call = _without_intervals(data, p, options, cluster)
    families, values = backend.expectation(call, psi)
    return call.table.one_per_family(values, "expectation", families)
