"""Public functions that estimate: per test, per family, and as a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

from pdlfdr.api import returns
from pdlfdr.api.options import FitOptions, public
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.calibrator.storage import Record
from pdlfdr.containers.table import Column
from pdlfdr.distributed import estimation as distributed
from pdlfdr.engine import columns as per_test
from pdlfdr.engine import summary as per_family
from pdlfdr.engine.call import (
    Call,
    Levels,
    begin,
    check_naming,
    choice,
    confidence_level,
    fraction,
)
from pdlfdr.engine.columns import COLUMNS, Request
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.summary import Summary
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.estimation import isotonic


def _columns(
    data: Any, p: Any, options: FitOptions, request: Request
) -> tuple[Call, dict[str, Column]]:
    call = begin(data, p, options)
    if call.table.partitioned:
        return call, distributed.columns(call, request)
    kernel = partial(per_test.compute, settings=call.settings, request=request)
    return call, call.table.map(kernel, call.columns, request.dtypes, call.settings.scope)


def _values(name: str, data: Any, p: Any, options: FitOptions) -> Any:
    call, columns = _columns(data, p, options, Request((name,)))
    return call.table.labelled(columns[name], name, call.columns["p"])


@returns.values
@public()
def pseudo_label(data: Any, p: Any = None, **options: Unpack[FitOptions]) -> Any:
    """A stand-in for each test's hidden label: ``m * pi0`` times the gap to the next smaller p.

    Its expectation is about the local FDR. It can exceed 1, and is never clipped. Tied p-values
    share their gap equally.

    Returns
    -------
    One value per test, labelled like the input.

    Examples
    --------
    >>> pseudo_label([0.01, 0.02, 0.3, 0.8], pi0=0.5)
    array([0.02, 0.02, 0.56, 1.  ])
    """
    return _values("pseudo_label", data, p, options)


@returns.values
@public()
def local_fdr(data: Any, p: Any = None, **options: Unpack[FitOptions]) -> Any:
    """The probability that each test's null hypothesis is true, given its p-value.

    By default this is the isotonic regression of the pseudo-labels on p, capped at 1, which equals
    pi0 over the Grenander density estimate (Wadekar and Soloff). It costs at most O(m log m).

    Returns
    -------
    One value per test, labelled like the input.

    Examples
    --------
    >>> local_fdr([0.03, 0.04, 0.3, 0.9], pi0=0.5)
    array([0.04, 0.04, 0.52, 1.  ])
    """
    return _values("local_fdr", data, p, options)


@returns.values
@public()
def q_value(data: Any, p: Any = None, **options: Unpack[FitOptions]) -> Any:
    """Storey's q-value: the false discovery rate of the list that ends with each test.

    It is pi0 times the Benjamini-Hochberg value. It describes a list, not the test itself.

    Returns
    -------
    One value per test, labelled like the input.

    Examples
    --------
    >>> q_value([0.03, 0.04, 0.3, 0.9], pi0=0.5)
    array([0.04, 0.04, 0.2 , 0.45])
    """
    return _values("q_value", data, p, options)


@returns.table
@public(
    columns='Which of "pseudo_label", "local_fdr" and "q_value" to add; by default all.',
    alpha="Add the column reject, which is local_fdr <= alpha: the support line procedure.",
    confidence="Add local_fdr_lower and local_fdr_upper, pointwise bounds at this level.",
)
def calibrate(
    data: Any,
    p: Any = None,
    *,
    columns: str | Sequence[str] | None = None,
    alpha: float | None = None,
    confidence: float | None = None,
    prefix: str = "",
    overwrite: bool = False,
    **options: Unpack[FitOptions],
) -> Any:
    """Add each test's pseudo-label, local FDR and q-value to the table.

    Returns
    -------
    A new table. A Series or array gives a DataFrame, and a DataArray a Dataset.

    Examples
    --------
    >>> calibrate([0.03, 0.04, 0.3, 0.9], pi0=0.5, alpha=0.2)
       p_value  pseudo_label  local_fdr  q_value  reject
    0     0.03          0.06       0.04     0.04    True
    1     0.04          0.02       0.04     0.04    True
    2     0.30          0.52       0.52     0.20   False
    3     0.90          1.20       1.00     0.45   False
    """
    check_naming(prefix, overwrite)
    names = COLUMNS if columns is None else np.atleast_1d(np.array(columns, dtype=object))
    request = Request(
        tuple(dict.fromkeys(choice("columns", name, COLUMNS) for name in names)),
        None if alpha is None else fraction("alpha", alpha),
        confidence_level(confidence),
    )
    if not request.dtypes:
        raise ValueError(f"columns= is empty. Pick from {', '.join(COLUMNS)}.")
    call, found = _columns(data, p, options, request)
    return call.table.attach(found, prefix, overwrite)


def _fitted(call: Call, levels: Levels, cluster: Any) -> Summary:
    call.add_cluster(cluster)
    if call.table.partitioned:
        return distributed.fitted(call, levels)
    intake = Intake(call.table.rows(call.columns), call.settings)
    return per_family.fit_rows(intake, intake.fit(ranked=False), levels)


_CONFIDENCE = "Add bounds for the two rates, at this level. pi0 always has bounds, by default 95%."


@returns.table
@public(confidence=_CONFIDENCE)
def summary(
    data: Any,
    p: Any = None,
    *,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = None,
    cluster: Any = None,
    **options: Unpack[FitOptions],
) -> Any:
    """A row per family: its null share, its discoveries, and notes on broken assumptions.

    Returns
    -------
    A DataFrame with the group keys as columns, or for xarray a Dataset, holding:

    n_tests, n_missing
        The size of the family, and its rows that get no result.
    pi0, pi0_lower, pi0_upper
        The share of true nulls.
    n_discoveries, p_threshold
        How many tests have a local FDR of at most alpha, and the largest p-value among them.
    n_significant, fdr_significant
        How many tests are significant, and the estimated share of true nulls among them.
    local_fdr_at_significance
        The probability that a just significant test is a true null.
    shrink_weight
        With shrink=True, the weight on the pooled curve.
    notes
        What looks wrong with the family, if anything.
    """
    levels = Levels.parse(alpha, significance, confidence)
    call = begin(data, p, options)
    fitted = _fitted(call, levels, cluster)
    table = fitted.families.table(fitted.summary)
    return call.table.per_family(table, fitted.families)


@public(confidence=_CONFIDENCE + " Calibrator.to_frame then has bounds too.")
def fit(
    data: Any,
    p: Any = None,
    *,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = None,
    cluster: Any = None,
    **options: Unpack[FitOptions],
) -> Calibrator:
    """Fit the local FDR curve of each family, to score new p-values or to store.

    alpha, significance and cluster affect only the summary that the Calibrator carries.
    """
    levels = Levels.parse(alpha, significance, confidence)
    call = begin(data, p, options)
    return as_calibrator(call, _fitted(call, levels, cluster), levels)


def as_calibrator(call: Call, fitted: Summary, levels: Levels) -> Calibrator:
    settings, table = call.settings, call.table
    pi0 = settings.estimator.pi0
    if pi0 == "auto":
        pi0 = "mixture" if settings.estimator.smooth else "storey"
    state = Record(
        fitted,
        settings.scale,
        levels,
        settings.errors,
        pi0 if isinstance(pi0, str) else "function" if callable(pi0) else "given",
        call.p_name,
        tuple(table.remembered),
        tuple(table.outer_dims),
    )
    return Calibrator(state)


@public()
def null_proportion(data: Any, p: Any = None, **options: Unpack[FitOptions]) -> Any:
    """Estimate pi0, the share of true nulls, with the estimator that ``pi0=`` names.

    "storey" is ``min(1, (1 + #{p > λ}) / (m (1 - λ)))`` with ``λ = 1 - m ** (-1/5)``. "smoother"
    and "bootstrap" are those of R's qvalue. With nothing to go on, pi0 is 1, with a warning.

    Returns
    -------
    A float, or with families a Series by group (for xarray, a DataArray).

    Examples
    --------
    >>> import numpy as np
    >>> round(null_proportion(np.linspace(0, 1, 1000) ** 2), 2)
    0.54
    """
    call = begin(data, p, options)
    if call.table.partitioned:
        fitted = distributed.fitted(call, Levels())
        families, values = fitted.families, fitted.summary["pi0"].to_numpy()
    else:
        intake = Intake(call.table.rows(call.columns), call.settings)
        families = intake.families
        values = np.where(intake.tests.m > 0, intake.fit(ranked=False).pi0, np.nan)
    return call.table.one_per_family(values, "pi0", families)


@public(
    psi="A vectorised function of the p-values and a label, 1 for a true null and otherwise 0.",
    p="The column of p-values in data; or, without data, the p-values themselves.",
)
def expectation(
    psi: Callable[[Floats, Any], Any],
    data: Any = None,
    p: Any = None,
    **options: Unpack[FitOptions],
) -> Any:
    """Estimate the mean of ``psi(p, y)`` over the tests, without seeing the labels ``y``.

    Any function of a binary label is linear in it, so this is the mean of
    ``psi(p, 0) + (psi(p, 1) - psi(p, 0)) * pseudo_label``. Passing the pseudo-label to ``psi``
    itself would be wrong.

    Returns
    -------
    A float, or with families a Series by group (for xarray, a DataArray).

    Examples
    --------
    The Brier score of the p-value, taken as a probability:

    >>> round(expectation(lambda p, y: (y - p) ** 2, [0.03, 0.04, 0.3, 0.9], pi0=0.5), 4)
    0.0563
    """
    if not callable(psi):
        raise TypeError(f"psi must be a function of p and y; got a {type(psi).__name__}.")
    call = begin(p, None, options) if data is None else begin(data, p, options)
    intake = Intake(call.table.rows(call.columns), call.settings)
    found, tests = intake.fit(ranked=True), intake.tests
    label = tests.from_points(isotonic.pseudo_labels(found.sample, found.pi0))

    def at(y: float) -> Floats:
        return intake.evaluate(lambda t: psi(t, np.full(len(t), y)))

    base = at(0.0)
    total = seg.sums(tests.codes, base + (at(1.0) - base) * label, tests.n_families)
    return call.table.one_per_family(seg.ratio(total, tests.counts), "expectation", intake.families)
