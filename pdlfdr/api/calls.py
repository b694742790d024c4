"""This module checks a public function's arguments, warns about them, and builds a ``Call``."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api.options import DEFAULTS, checked
from pdlfdr.backends import is_grid, open_data
from pdlfdr.containers import by_group, context, keys
from pdlfdr.containers.adapters.grids import GridTable
from pdlfdr.containers.columns import Column, Columns
from pdlfdr.containers.names import find_p, warn_of_name
from pdlfdr.containers.table import Table
from pdlfdr.engine.call import Call, Settings
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import checks, statistics
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import (
    ArgumentWarning,
    InputWarning,
    check_size,
    show,
    warn,
)
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.estimation.selection import LARGEST_RATIO
from pdlfdr.stats.models import registry
from pdlfdr.stats.models.method import Estimator, Method, Result
from pdlfdr.stats.models.model import Levels

# ``options.checked`` returns this type: every shared option, with its checked value.
Checked: TypeAlias = Mapping[str, Any]
_REPORTING = [field.name for field in fields(Reporting) if field.name in checked({})]


# Each covariate takes about a hundredth of a second in every step of the fit.
_MOST_COVARIATES = 200
SELECTION = ("selected_below", "selection_ratio", "n_tests")
# Beside the method, these options go into the attributes of xarray results if they are given.
_RECORDED = (*SELECTION, "selection_at", "decimals", "p_lower", "shrink", "covariates", "weights")
_OF_CONVERSION = ("alternative", "signed", "min_effect")
_SELECTED = "selected discrete tests do not spread evenly below a cut-off, so nulls would be missed"
_NOT_WITH_P_LOWER = {
    "decimals": "both say what range a test stands for",
    "selected_below": _SELECTED,
    "selection_ratio": _SELECTED,
}
_NOT_WITH_WEIGHTS = {
    "n_tests": "the weights of the absent tests are unknown",
    "covariates": "the regression counts each row once. For a weighted share of nulls, average "
    "its prior_null with the weights",
}
_UNWEIGHTED = Advice(
    "The chain's weights= is not applied: the model of signs and sizes counts each row once.",
    "Its results describe the rows, and not the weighted tests.",
    (Remedy(action="call it on a chain without weights="),),
)
_NOT_APPLIED = Advice(
    "The chain's null= or controls= is not applied: this call reads the p-values in {}.",
    "If those are of the theoretical null, so are its results.",
    (Remedy(action="call add_p_value on the chain first, and go on from its result"),),
)


def _refuse_beside(name: str, given: Checked, reasons: Mapping[str, str]) -> None:
    """Raise an error if the option ``name`` is combined with any option in ``reasons``."""
    for other, reason in reasons.items():
        if not is_default(other, given[other]):
            raise ValueError(f"{name}= cannot be combined with {other}=: {reason}.")


def method(options: Mapping[str, object], result: Result = Result.LOCAL_FDR) -> Method:
    """Return the fitting method that the options ask for."""
    return registry.choose(checked(options) | {"result": result})


def settings(given: Checked, result: Result = Result.LOCAL_FDR) -> Settings:
    """Build the settings of a fit from checked options, and refuse options that conflict."""
    fitting_method = registry.choose({**given, "result": result})
    pi0 = given["pi0"]
    has_absent_tests = given["n_tests"] is not None
    if has_absent_tests and not isinstance(pi0, float):
        pi0 = 1.0
    ratio = given["selection_ratio"]
    reporting = {name: given[name] for name in _REPORTING}
    if given["p_lower"] is not None:
        reporting["ranges"] = "discrete"
        _refuse_beside("p_lower", given, _NOT_WITH_P_LOWER)
    elif given["decimals"] == "auto":
        reporting |= {"decimals": None, "ranges": "printed"}
    if given["weights"] is not None:
        _refuse_beside("weights", given, _NOT_WITH_WEIGHTS)
    if ratio is None:
        reporting["selection_at"] = None
    elif has_absent_tests or given["selected_below"] is not None:
        raise ValueError(
            "selection_ratio= cannot be combined with selected_below= or n_tests=: it needs the "
            "rows above the threshold, and they say that there are none. Use one of them."
        )
    return Settings(
        Estimator(pi0, fitting_method),
        Reporting(has_absent=has_absent_tests, **reporting),
        given["errors"],
        given["n_tests"],
        None if isinstance(ratio, str) else ratio,
    )


_DEFAULT_SETTINGS = settings(checked({}))


def without_intervals(data: Data, cluster: Keys, options: Mapping[str, object], why: str) -> Keys:
    """Return the ``cluster=`` to use in a call that computes no intervals.

    Clusters still matter to some fitting methods, and to the check for correlated noise on xarray
    data. In any other case this warns that they are unused, and returns None.
    """
    if cluster is None or method(options).uses_clusters or is_grid(data):
        return cluster
    warn_of_unused("cluster", why)
    return None


def levels(alpha: float, significance: float, confidence: float | None) -> Levels:
    return Levels(
        checks.fraction("alpha", alpha),
        checks.fraction("significance", significance),
        None if confidence is None else checks.level("confidence", confidence),
    )


def selection_ratios(ratios: Iterable[float], n_families: int = 1) -> list[float]:
    """Check ``ratios=`` and return it as a list of numbers."""
    wanted = f"one or more numbers from 1 to {LARGEST_RATIO:,.0f}"
    given = list(ratios) if isinstance(ratios, Iterable) else [ratios]
    if not given:
        raise ValueError(f"ratios= is empty. It must be {wanted}.")
    check_size(len(given) * n_families, 0, "The table of families and ratios", "Ask for fewer.")
    return [checks.number("ratios", k, lambda v: 1 <= v <= LARGEST_RATIO, wanted) for k in given]


def check_naming(prefix: str, overwrite: bool) -> None:
    checks.text("prefix", prefix)
    checks.flag("overwrite", overwrite)


class Computed(NamedTuple):
    """This record replaces the argument ``p`` when the p-values come from test statistics."""

    p_values: Spec
    df: Column | None  # This column has the degrees of freedom of the t tests, if any.


def begin_with_p_values(
    data: Data,
    p: Spec,
    options: Mapping[str, object],
    cluster: Keys = None,
    *,
    regrouped: bool = False,
) -> tuple[Backend, Call]:
    """Check the shared options, open the data, and find its p-values, families and clusters.

    ``regrouped`` says that the caller will form families of its own.
    """
    given = checked(options)
    call_settings = settings(given) if options else _DEFAULT_SETTINGS
    if given["null"] not in (None, "theoretical") and "null" not in shared_by_chain.get():
        raise ValueError(
            f'null="{given["null"]}" needs the test statistics. Pass it to add_p_value, and use '
            "the p-values that it gives."
        )
    table, backend = open_data(data)
    method_name = "smooth" if given["covariates"] is not None else given["method"]
    table.record(method=method_name, pi0=call_settings.estimator.pi0, **_given(options, _RECORDED))
    df = None
    if isinstance(p, Computed):
        p, df = p
        call_settings = replace(call_settings, is_computed=True)
    name, values = find_p(table, p)
    asks_for_fitted_null = (
        given["null"] not in (None, "theoretical") or "controls" in shared_by_chain.get()
    )
    if asks_for_fitted_null and name is not None and not any(map(_is_direction, table.names)):
        warn(ArgumentWarning, _NOT_APPLIED._replace(seen=_NOT_APPLIED.seen.format(show(name))))
    keys.group(table, given["by"], given["dim"], values)
    _check_against_table(options, table, values, regrouped=regrouped)
    warn_of_idle(
        options,
        pi0=given["n_tests"] is not None
        and not isinstance(given["pi0"], float)
        and "with n_tests=, unless it is a number",
    )
    clusters = _clusters(table, given["cluster"] if cluster is None else cluster, values)
    table.record(cluster=given["cluster"] if cluster is None else cluster)
    if clusters is None:
        call_settings = replace(call_settings, finds_blocks=True)
    lower, weights = (
        None if given[name] is None else keys.column(table, given[name], name, values)
        for name in ("p_lower", "weights")
    )
    lower_name = None
    if lower is not None:
        lower_name = keys.recall(table, given["p_lower"], values)
        lower_name = "p_lower" if lower_name is None else lower_name
    return backend, Call(
        table,
        call_settings,
        name,
        Columns(
            values,
            lower=lower,
            covariates=covariates(table, given["covariates"], values),
            clusters=clusters or (),
            df=df,
            weights=weights,
        ),
        lower_name,
    )


def _check_against_table(
    options: Mapping[str, object], table: Table[Column], values: Column, *, regrouped: bool = False
) -> None:
    """Check a fit's options for selection and pooling, and the other columns of its table."""
    for argument in ("n_tests", "selection_ratio"):
        by_group.refuse_column(argument, options.get(argument), table)
    context.check(
        table,
        values,
        counts_absent=options.get("n_tests") is not None,
        is_discrete=options.get("p_lower") is not None,
    )
    warn_of_idle(
        options,
        selection_at=options.get("selection_ratio") is None and "without selection_ratio=",
        shrink=not (table.groupings or table.outer_dims or regrouped) and "on a single family",
    )


def _given(options: Mapping[str, object], names: Iterable[str]) -> dict[str, object]:
    """Return the options among ``names`` whose values differ from their defaults."""
    return {
        name: options[name]
        for name in names
        if not is_default(name, options.get(name, DEFAULTS[name]))
    }


def _is_direction(name: Hashable) -> bool:
    """Return whether this names the "direction" that add_p_value adds for a fitted null."""
    return isinstance(name, str) and name.endswith("direction")


def _clusters(table: Table[Column], given: Keys, like: Column) -> tuple[Column, ...] | None:
    """Return the columns that mark the clusters.

    For ``cluster="auto"`` the result is None: blocks of neighbouring cells are then chosen later.
    """
    if isinstance(given, str) and given == "auto" and not table.is_name(given):
        if isinstance(table, GridTable):
            return None
        raise ValueError(
            'cluster="auto" makes blocks of neighbouring cells, and so needs xarray data. For a '
            "table, name the column that marks dependent tests."
        )
    return tuple(keys.column(table, spec, "cluster", like) for spec in keys.several(table, given))


def covariates(table: Table[Column], given: Keys, like: Column) -> dict[Hashable, Column]:
    """Return each covariate's column, under the name by which it will be looked up in new data.

    A covariate that is not a column of the data keeps its own name, if it has a name that no column
    has. Otherwise it is called "covariate_1", "covariate_2" and so on, by its position.
    """
    columns: dict[Hashable, Column] = {}
    specs = (
        [given[name] for name in given]
        if isinstance(given, pd.DataFrame)
        else keys.several(table, given)
    )
    if len(specs) > _MOST_COVARIATES:
        raise ValueError(
            f"covariates= has {len(specs):,} columns, and the limit is {_MOST_COVARIATES}. Pass "
            "the few that matter, or their principal components."
        )
    for i, spec in enumerate(specs, 1):
        column = keys.column(table, spec, "covariates", like)
        series_name = getattr(spec, "name", None)
        name = keys.recall(table, spec, like)
        if name is None:
            name = (
                f"covariate_{i}"
                if series_name is None or table.is_name(series_name) or series_name in columns
                else series_name
            )
        columns[name] = column
    if given is not None and not columns:
        raise ValueError("covariates= is empty. Name at least one column, or leave it out.")
    return columns


def begin_with_statistics(
    data: Data, options: Mapping[str, object], *, fitted: bool
) -> tuple[Backend, Call, Conversion]:
    """Check the shared options, open the data, and find its test statistics and families.

    With ``fitted``, the null distribution is estimated from the data whatever ``null=`` says. The
    ``Conversion`` in the result says how the statistics become p-values.
    """
    given = checked(options)
    specs = _statistics(given, effects=False)
    null = _null(given, statistics.is_signed(specs), fitted)
    unused = null == "theoretical" and "where no null is fitted or checked"
    warn_of_idle(
        options,
        confidence=(given["interval"] is None and "without interval=")
        or (given["interval_level"] is not None and "beside interval_level="),
        null=fitted and given["null"] == "theoretical" and "where the null is fitted in any case",
        alternative=fitted and null == "controls" and "on the null of the controls",
        by=unused,
        dim=unused,
    )
    # Passed to add_p_value itself, confidence= can only mean the level of the input.
    if "confidence" not in shared_by_chain.get() and "interval[0]" in specs:
        given["interval_level"] = given["interval_level"] or given["confidence"]
    return _open_statistics(data, given, specs, null, None, Result.P_VALUES)


def begin_with_effects(
    data: Data, p: Spec, options: Mapping[str, object], cluster: Keys = None
) -> tuple[Backend, Call]:
    """Check the options, open the data, and find the estimates whose effects are to be fitted."""
    given = checked(options)
    if "weights" in shared_by_chain.get():
        warn(ArgumentWarning, _UNWEIGHTED)
    specs = _statistics(given | {"p": p}, effects=True)
    given |= {name: None for name in statistics.ARGUMENTS if name not in specs}
    has_signs = statistics.is_signed(specs)
    has_errors = {"estimate", "df"} <= specs.keys()
    warn_of_idle(
        options,
        decimals="p" not in specs and "on test statistics",
        moderate=not has_errors and "without estimate= and df=",
    )
    given["decimals"] = given["decimals"] if "p" in specs else None
    given["signed"] &= has_signs
    null = _null(given, has_signs, fitted=False) if given["null"] else settled_null(given)
    if null not in (None, "theoretical"):
        reason = "selection acted on the p-values of the theoretical null, and hides the centre"
        _refuse_beside("null", given, dict.fromkeys(SELECTION, reason))
    backend, call, conversion = _open_statistics(data, given, specs, null, cluster, Result.EFFECTS)
    table = call.table
    if "p" in specs:
        find_p(table, p)  # This warns if the column's name suggests adjusted p-values.
    _check_against_table(options, table, call.columns.values)
    call_settings = replace(call.settings, conversion=conversion, is_computed="p" not in specs)
    like = call.columns.values
    question_columns = {
        name: column_or_constant(table, given[name], name, like)
        for name in statistics.QUESTIONS
        if given[name] is not None
    }
    columns = replace(call.columns, arguments={**call.columns.arguments, **question_columns})
    return backend, call._replace(settings=call_settings, columns=columns)


def settled_null(options: Mapping[str, object]) -> str | None:
    """Return "theoretical" if the options declare selective reporting, and otherwise None.

    Authors selected their results by p-values under the theoretical null, so a correction for that
    selection has to use the same null.
    """
    is_selected = any(options.get(name) is not None for name in SELECTION)
    return "theoretical" if is_selected else None


def _statistics(given: Checked, *, effects: bool) -> dict[str, Spec]:
    """Return the arguments that make up the test statistic, after checking that they fit together.

    An argument with several columns gets an entry for each, such as "interval[0]".
    """
    names = [name for name in statistics.ARGUMENTS if given.get(name) is not None]
    used = statistics.narrowed(names, shared_by_chain.get(), effects=effects)
    specs = {name: given[name] for name in names if name in used}
    statistics.check_form(specs, given["alternative"], given["log"], effects=effects)
    for name in ("interval", "counts"):
        specs |= {f"{name}[{i}]": spec for i, spec in enumerate(specs.pop(name, ()))}
    return specs


def _open_statistics(
    data: Data,
    given: Checked,
    specs: Mapping[str, Spec],
    null: str | None,
    cluster: Keys,
    result: Result,
) -> tuple[Backend, Call, Conversion]:
    """Open the data, look up the columns in ``specs``, and build the call and its conversion."""
    table, backend = open_data(data)
    if result is Result.EFFECTS:
        table.record(method="empirical Bayes", confidence=given["confidence"])
    table.record(null=null or "theoretical", **_given(given, (*_RECORDED, *_OF_CONVERSION)))
    if isinstance(name := specs.get("neg_log10"), str):
        warn_of_name(name, table)
    columns = {name: column_or_constant(table, spec, name) for name, spec in specs.items()}
    like = table.spanning(list(columns.values()))
    keys.group(table, given["by"], given["dim"], like)
    controls = (
        keys.column(table, given["controls"], "controls", like) if null == "controls" else None
    )
    clusters = _clusters(table, cluster, like)
    conversion = Conversion(
        given["alternative"], given["log"], _interval_level(given, specs), given["errors"], null,
        is_discrete=statistics.CELLS[0] in specs, allows_infinite=result is Result.EFFECTS,
    )  # fmt: skip
    return (
        backend,
        Call(
            table,
            replace(settings(given, result), finds_blocks=clusters is None),
            None,
            Columns(like, columns, controls=controls, clusters=clusters or ()),
        ),
        conversion,
    )


def _interval_level(given: Checked, specs: Mapping[str, Spec]) -> float:
    """Return the level of ``interval=``: ``interval_level=`` if given, or else ``confidence=``."""
    if "interval[0]" not in specs:
        warn_of_idle(given, interval_level="without interval=")
    elif given["interval_level"] is None and given["confidence"] != DEFAULTS["confidence"]:
        advice = Advice(
            f"interval= is read as a {100 * given['confidence']:g}% interval, since confidence= "
            "sets its level too.",
            "If it has another level, every standard error is wrong.",
            (
                Remedy("If it is a 95% interval", {"interval_level": 0.95}),
                Remedy("If that level is right", {"interval_level": given["confidence"]}),
            ),
        )
        warn(InputWarning, advice, topic="interval_level")
    return float(given["interval_level"] or given["confidence"])


def _null(given: Checked, signed: bool, fitted: bool) -> str | None:
    """Return the name of the null distribution to use.

    None means the theoretical null, with a check of whether the data agree with it.
    """
    null: str | None = given["null"]
    from_data = null in ("empirical", "conservative")
    if given["controls"] is not None:
        if from_data and not fitted:
            raise ValueError(f'null="{null}" and controls= are two ways to find the null. Use one.')
        null = "controls"
    elif fitted and not from_data:
        null = "empirical"
    if signed:
        return null
    if null not in (None, "theoretical"):
        raise ValueError(
            "A fitted null and controls= need a statistic with a sign: z, t, r or an estimate. "
            "F, chi2, counts and p-values have none."
        )
    return "theoretical"


def column_or_constant(
    table: Table[Column], spec: Spec, argument: str, like: Column | None = None
) -> Column:
    """Return the column that ``spec`` names or holds, or a constant column if it is a number.

    An integer that names a column means that column. A float is always a constant.
    """
    if isinstance(spec, bool | np.bool_):
        raise ValueError(f"{argument}={spec} must be a column or a number.")
    if isinstance(spec, Real) and (isinstance(spec, float | np.floating) or not table.has(spec)):
        return table.constant(float(spec))
    return keys.column(table, spec, argument, like)


# A chain is an accessor that holds options, as ``data.lfdr(by="journal")`` does. This variable
# names the running call's arguments that came from a chain. They are meant for other operations
# too, so no warning is given if this call has no use for them.
shared_by_chain: ContextVar[frozenset[str]] = ContextVar("shared", default=frozenset())


@contextmanager
def sharing(names: Iterable[str]) -> Iterator[None]:
    """Treat these arguments as a chain's within the block, so that unused ones give no warning."""
    token = shared_by_chain.set(shared_by_chain.get().union(names))
    try:
        yield
    finally:
        shared_by_chain.reset(token)


def warn_of_idle(options: Mapping[str, object], **reasons: str | bool) -> None:
    """Warn of each option that the user passed but that has no effect in this call.

    Each keyword names an option. Its value says why the option has no effect, or is False if the
    option does have an effect.
    """
    if not options:
        return
    for name, why in reasons.items():
        if why and name in options and not is_default(name, options[name]):
            warn_of_unused(name, str(why))


def warn_of_unused(name: str, why: str) -> None:
    """Warn of an argument that has no effect, unless it came from the accessor."""
    if name not in shared_by_chain.get():
        advice = Advice(f"{name}= has no effect {why}.", "", (Remedy(arguments={name: None}),))
        warn(ArgumentWarning, advice, topic=name)


def is_default(name: str, value: object) -> bool:
    default = DEFAULTS[name]
    return value is default or (isinstance(value, str | float | int) and value == default)
