"""Whether families differ, and whether they change over time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack

import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import DEFAULTS, GROUPS, RateOptions
from pdlfdr.api.signatures import public
from pdlfdr.containers import keys
from pdlfdr.engine import between_families
from pdlfdr.engine.between_families import TrendResult
from pdlfdr.engine.call import Call
from pdlfdr.engine.compared_estimates import RATIO, ComparedColumn
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import checks
from pdlfdr.messages import listing, show
from pdlfdr.stats.models.method import Estimator
from pdlfdr.stats.models.step_function import Isotonic
from pdlfdr.stats.paper import ALPHA

OF_SUMMARY = ("fdr_significant", "pi0", "cautious_fdr", "local_fdr_at_significance", RATIO)
OF_REPLICABILITY = ("sign_error_rate", "exaggeration", "replication_rate", "mean_power")
MEANINGS = {
    "column": f"A rate of summary ({', '.join(OF_SUMMARY)}), or given test statistics, one of "
    f"replicability ({', '.join(OF_REPLICABILITY)}). The selection ratio is estimated, and "
    "compared as its natural logarithm.",
    "confidence": "The level of the intervals. It is not that of any interval=.",
    "alpha": "As in summary. No rate depends on it, so passing it brings a warning.",
}
OVER = "The column of numbers or dates, such as the year."


def options_for(
    column: str, significance: float, options: Mapping[str, object]
) -> dict[str, object]:
    """Return the options of ``summary`` or ``replicability``, whichever computes ``column``.

    Any other option that the user passed is refused. An option that came from the accessor, as in
    ``data.lfdr(...)``, may be meant for another call, so it is dropped without an error.
    """
    is_effects = column in OF_REPLICABILITY
    taken = GROUPS["EffectOptions" if is_effects else "ReportOptions"]
    taken = {
        name: hint
        for name, hint in taken.items()
        if is_effects or name not in ("signed", "moderate")
    }
    for name, value in options.items():
        is_given = value is not DEFAULTS[name] and name not in calls.shared_by_chain.get()
        if name not in taken and is_given:
            raise ValueError(
                f"{name}= does not apply to column={show(column)}, which is "
                + ("a rate of replicability." if is_effects else "read from p-values.")
            )
    if is_effects and significance != 0.05:
        raise ValueError("The rates of replicability are those at significance=0.05.")
    return {name: value for name, value in options.items() if name in taken}


def _is_comparable_pi0(pi0: object) -> bool:
    """Return whether a comparison can keep this ``pi0=``, and need not replace it by "auto"."""
    return not (callable(pi0) or pi0 in ("smoother", "bootstrap"))


def _begin(
    data: Data, p: Spec, question: ComparedColumn, cluster: Keys, options: Mapping[str, object]
) -> tuple[Backend, Call]:
    """Check the options and open the data for a comparison of families, or of times."""
    column = question.column
    if column not in (rates := OF_SUMMARY + OF_REPLICABILITY):
        raise KeyError(f"column={show(column)} is not one of {listing(rates, len(rates), 30)}.")
    options = options_for(column, question.significance, options)
    if column == RATIO and options.get(RATIO) is None and options.get("selected_below") is None:
        options[RATIO] = "auto"
    unused = {"shrink", "method", "covariates"}
    if not _is_comparable_pi0(options.get("pi0")):
        unused.add("pi0")
    calls.warn_of_idle(
        options, **dict.fromkeys(sorted(unused), "where all share one plain estimator")
    )
    options = {name: value for name, value in options.items() if name not in unused}
    if column in OF_REPLICABILITY:
        return calls.begin_with_effects(data, p, options, cluster)
    backend, call = source.begin(data, p, options, cluster)
    return backend, for_column(call.about_intervals(), question)


def for_column(call: Call, question: ComparedColumn) -> Call:
    """Return the call whose fit is compared, after checking that it has the column.

    Every family gets the same isotonic estimator, without shrinkage or covariates.
    """
    column = question.column
    pi0 = call.settings.estimator.pi0
    common_estimator = Estimator(pi0 if _is_comparable_pi0(pi0) else "auto", Isotonic())
    if common_estimator != call.settings.estimator:
        settings = replace(call.settings, estimator=common_estimator)
        call = call._replace(settings=settings, columns=replace(call.columns, covariates={}))
    # If every row that is analysed is significant, their share of nulls is pi0 itself.
    is_pi0 = column == "pi0" or (
        column == "fdr_significant" and call.settings.reporting.truncation <= question.significance
    )
    if is_pi0 and isinstance(call.settings.estimator.pi0, float):
        raise ValueError(f'column="{column}" has nothing to compare: pi0= or n_tests= fixes it.')
    if column == RATIO and not call.settings.estimates_selection:
        raise ValueError(f'column="{RATIO}" compares estimates. Pass selection_ratio="auto".')
    if column != "cautious_fdr":
        return call
    if call.settings.reporting.selection_at is None:
        raise ValueError(
            'column="cautious_fdr" needs selection_ratio=. With selected_below=, the cautious '
            'estimate is column="fdr_significant".'
        )
    if question.significance > call.settings.reporting.selection_at:
        raise ValueError(
            "The cautious estimate ends at selection_at, and significance= is above it."
        )
    return call


def _warn_of_alpha(alpha: float) -> None:
    if checks.fraction("alpha", alpha) != ALPHA:
        calls.warn_of_unused("alpha", "on any rate that can be compared")


def question_of(column: str, significance: float, confidence: float) -> ComparedColumn:
    """Check the arguments that say which rate to compare, and return them as one record."""
    checks.text("column", column)
    return ComparedColumn(
        column,
        checks.fraction("significance", significance),
        checks.level("confidence", confidence),
    )


@public(
    reference="The key of the family to compare with; by default, the plain mean of all.",
    pairwise="Compare each pair of families.",
    **MEANINGS,
)
def differences(
    data: Data,
    p: Spec = None,
    *,
    column: str = "fdr_significant",
    reference: Hashable = None,
    pairwise: bool = False,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float = 0.95,
    cluster: Keys = None,
    **options: Unpack[RateOptions],
) -> pd.DataFrame:
    """Whether families differ in a rate, with intervals and p-values that hold for all at once.

    The families share one threshold for their nulls, and nothing is shrunk. So a family's
    ``estimate`` is close to its figure in ``summary``, but not exactly that.

    Returns
    -------
    DataFrame
        A row per family or pair: the keys (of a pair's second family, ending in ``_other``),
        ``estimate`` (the figure that was compared), ``difference`` with ``_lower`` and ``_upper``,
        ``p_value`` and ``notes``. The smallest p-value tests whether any family differs.

    References
    ----------
    Šidák (1967), J. Am. Stat. Assoc. 62, 626-633.

    Examples
    --------
    >>> import pdlfdr
    >>> studies = pdlfdr.datasets.simulated_journals()
    >>> studies = studies.lfdr.add_p_value(t="t", df="df", null="theoretical")
    >>> table = studies.lfdr.differences(by="field", cluster="article", reference="Psychology")
    >>> table.loc[table["p_value"] < 0.01, "field"].tolist()
    ['Medicine']
    """
    _warn_of_alpha(alpha)
    if checks.flag("pairwise", pairwise) and reference is not None:
        raise ValueError("reference= and pairwise=True are two ways to compare. Use one.")
    question = question_of(column, significance, confidence)
    backend, call = _begin(data, p, question, cluster, options)
    if not (call.table.groupings or call.table.outer_dims):
        raise ValueError("differences needs families to compare. Pass by=, or for xarray dim=.")
    function = partial(
        between_families.differences, question=question, reference=reference, pairwise=pairwise
    )
    return backend.on_tests(call, "differences", function)


def course(
    data: Data,
    over: Spec,
    p: Spec,
    question: ComparedColumn,
    cluster: Keys,
    options: Mapping[str, object],
    allow: Callable[[int], None] | None = None,
) -> TrendResult:
    """Estimate a rate in bins of time and fit a line to it, for ``trend`` and its plot.

    ``allow`` is called with the number of families before the fit, and may raise an error.
    """
    if options.get("n_tests") is not None:
        raise ValueError("trend cannot take n_tests=: the times of the absent tests are unknown.")
    backend, call = _begin(data, p, question, cluster, options)
    if allow is not None:
        allow(backend.n_families(call))
    like = call.columns.values
    call = call._replace(
        columns=replace(call.columns, over=keys.column(call.table, over, "over", like))
    )
    name = keys.recall(call.table, over, like)
    name = "over" if name is None else name
    function = partial(between_families.trend, question=question, name=name)
    return backend.on_tests(call, "trend", function)


@public(over=OVER, **MEANINGS)
def trend(
    data: Data,
    over: Spec,
    p: Spec = None,
    *,
    column: str = "fdr_significant",
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float = 0.95,
    cluster: Keys = None,
    **options: Unpack[RateOptions],
) -> pd.DataFrame:
    """How fast a rate changes in each family, per unit of ``over`` or for dates per year.

    The rate is estimated in up to 12 bins of time, as ``differences`` estimates it, and a straight
    line is fitted to those. Each family's interval and p-value hold for it alone.

    Returns
    -------
    DataFrame
        A row per family: the keys, ``slope`` with ``_lower`` and ``_upper``, ``p_value`` and
        ``notes``.

    References
    ----------
    Jager and Leek (2014), Biostatistics 15, 1-12.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(5000)
    >>> tests["year"] = 2000 + tests.index % 10
    >>> bool(tests.lfdr.trend("year")["p_value"].item() < 0.05)
    False
    """
    _warn_of_alpha(alpha)
    return course(
        data, over, p, question_of(column, significance, confidence), cluster, options
    ).table
