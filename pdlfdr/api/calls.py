"""From a public function's arguments to a checked call, with warnings about those arguments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api.options import DEFAULTS, GROUPS, checked
from pdlfdr.backends import open_data
from pdlfdr.containers import by_group, keys
from pdlfdr.containers.columns import Column, Columns
from pdlfdr.containers.names import find_p, warn_of_name
from pdlfdr.containers.table import Table
from pdlfdr.engine.call import Call, Request, Settings
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import checks, statistics
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import ArgumentWarning, RefitWarning, WarningCollector, show, warn
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.models import registry
from pdlfdr.stats.models.base import LARGEST_RATIO, Estimator, Levels, Method, Result

# What ``options.checked`` gives.
Checked: TypeAlias = Mapping[str, Any]
_REPORTING = [field.name for field in fields(Reporting) if field.name in checked({})]


# Each covariate takes about a hundredth of a second in every step of the fit.
_MOST_COVARIATES = 200
_SELECTED = "selected discrete tests do not spread evenly below a cut-off, so nulls would be missed"
_NOT_WITH_P_LOWER = {
    "decimals": "both say what range a test stands for",
    "selected_below": _SELECTED,
    "selection_ratio": _SELECTED,
}
_NOT_APPLIED = Advice(
    "The chain's null= or controls= is not applied: this call reads the p-values in {}.",
    "If those are of the theoretical null, so are its results.",
    (Remedy(action="call add_p_value on the chain first, and go on from its result"),),
)


def _refuse_beside(name: str, given: Checked, reasons: Mapping[str, str]) -> None:
    for other, reason in reasons.items():
        if given[other] is not DEFAULTS[other] and given[other] != DEFAULTS[other]:
            raise ValueError(f"{name}= cannot be combined with {other}=: {reason}.")


def method(options: Mapping[str, object], result: Result = Result.LOCAL_FDR) -> Method:
    """The way of fitting that some options ask for."""
    return registry.choose(checked(options) | {"result": result})


def settings(given: Checked, result: Result = Result.LOCAL_FDR) -> Settings:
    chosen = registry.choose({**given, "result": result})
    _refuse_beside(chosen.option, given, chosen.refuses)
    pi0 = given["pi0"]
    absent = given["n_tests"] is not None
    if absent and not isinstance(pi0, float):
        pi0 = 1.0
    ratio = given["selection_ratio"]
    reporting = {name: given[name] for name in _REPORTING}
    if given["p_lower"] is not None:
        reporting["ranges"] = "discrete"
        _refuse_beside("p_lower", given, _NOT_WITH_P_LOWER)
    elif given["decimals"] == "auto":
        reporting |= {"decimals": None, "ranges": "printed"}
    if ratio is None:
        reporting["selection_at"] = None
    elif absent or given["selected_below"] is not None:
        raise ValueError(
            "selection_ratio= cannot be combined with selected_below= or n_tests=: it needs the "
            "rows above the threshold, and they say that there are none. Use one of them."
        )
    return Settings(
        Estimator(pi0, chosen),
        Reporting(has_absent=absent, **reporting),
        given["errors"],
        given["n_tests"],
        None if isinstance(ratio, str) else ratio,
        trusts_null=given["null"] == "theoretical",
    )


_DEFAULT_SETTINGS = settings(checked({}))


def fitted_cluster(cluster: Keys, options: Mapping[str, object]) -> Keys:
    """``cluster=`` in a call that has no intervals: None, unless it enters the fit."""
    if cluster is None or method(options).uses_clusters:
        return cluster
    warn_of_idle({"cluster": cluster}, cluster="here without covariates=")
    return None


def levels(alpha: float, significance: float, confidence: float | None) -> Levels:
    return Levels(
        checks.fraction("alpha", alpha),
        checks.fraction("significance", significance),
        None if confidence is None else checks.level("confidence", confidence),
    )


def selection_ratios(ratios: Iterable[float]) -> list[float]:
    wanted = f"one or more numbers from 1 to {LARGEST_RATIO:,.0f}"
    given = list(ratios) if isinstance(ratios, Iterable) else [ratios]
    if not given:
        raise ValueError(f"ratios= is empty. It must be {wanted}.")
    return [checks.number("ratios", k, lambda v: 1 <= v <= LARGEST_RATIO, wanted) for k in given]


def check_naming(prefix: str, overwrite: bool) -> None:
    checks.text("prefix", prefix)
    checks.flag("overwrite", overwrite)


def begin(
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
    chosen = settings(given) if options else _DEFAULT_SETTINGS
    if given["null"] not in (None, "theoretical") and "null" not in shared_by_chain.get():
        raise ValueError(
            f'null="{given["null"]}" needs the test statistics. Pass it to add_p_value, and use '
            "the p-values that it gives."
        )
    table, backend = open_data(data)
    for argument in ("n_tests", "selection_ratio"):
        by_group.refuse_column(argument, options.get(argument), table)
    name, values = find_p(table, p)
    is_fitted = given["null"] not in (None, "theoretical") or "controls" in shared_by_chain.get()
    if is_fitted and name is not None and not any(map(_is_direction, table.names)):
        warn(ArgumentWarning, _NOT_APPLIED._replace(seen=_NOT_APPLIED.seen.format(show(name))))
    keys.group(table, given["by"], given["dim"], values)
    warn_of_idle(
        options,
        selection_at=given["selection_ratio"] is None and "without selection_ratio=",
        pi0=given["n_tests"] is not None
        and not isinstance(given["pi0"], float)
        and "with n_tests=, unless it is a number",
        shrink=not (table.groupings or table.outer_dims or regrouped) and "on a single family",
    )
    clusters = _clusters(table, given["cluster"] if cluster is None else cluster, values)
    lower = (
        None
        if given["p_lower"] is None
        else keys.column(table, given["p_lower"], "p_lower", values)
    )
    names = (
        {}
        if lower is None
        else {"p_lower": keys.recall(table, given["p_lower"], values) or "p_lower"}
    )
    return backend, Call(
        table,
        chosen,
        name,
        Columns(
            values,
            lower=lower,
            covariates=covariates(table, given["covariates"], values),
            clusters=clusters,
        ),
        **names,
    )


def _is_direction(name: Hashable) -> bool:
    """Whether this is the column that add_p_value leaves beside p-values under a fitted null."""
    return isinstance(name, str) and name.endswith("direction")


def _clusters(table: Table[Column], given: Keys, like: Column) -> tuple[Column, ...]:
    return tuple(keys.column(table, spec, "cluster", like) for spec in keys.several(table, given))


def covariates(table: Table[Column], given: Keys, like: Column) -> dict[Hashable, Column]:
    """Each covariate, under the name that new data is to have it by.

    One that is not a column of the data is called "covariate_1" and so on, unless it has a name
    that no column has.
    """
    found: dict[Hashable, Column] = {}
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
        own = getattr(spec, "name", None)
        name = keys.recall(table, spec, like)
        if name is None:
            name = f"covariate_{i}" if own is None or table.is_name(own) or own in found else own
        found[name] = column
    if given is not None and not found:
        raise ValueError("covariates= is empty. Name at least one column, or leave it out.")
    return found


def begin_with_statistics(
    data: Data, options: Mapping[str, object], *, fitted: bool
) -> tuple[Backend, Call, Conversion]:
    """The same for test statistics. ``fitted`` asks for a null from the data in any case."""
    given = checked(options)
    specs = _statistics(given, effects=False)
    null = _null(given, statistics.is_signed(specs), fitted)
    unused = null == "theoretical" and "where no null is fitted or checked"
    warn_of_idle(
        options,
        confidence=given["interval"] is None and "without interval=",
        null=fitted and given["null"] == "theoretical" and "where the null is fitted in any case",
        alternative=fitted and null == "controls" and "on the null of the controls",
        by=unused,
        dim=unused,
    )
    return _open_statistics(data, given, specs, null, None, Result.P_VALUES)


def begin_with_effects(
    data: Data, p: Spec, options: Mapping[str, object], cluster: Keys = None
) -> tuple[Backend, Call]:
    """The same for estimates whose effects are to be fitted."""
    given = checked(options)
    specs = _statistics(given | {"p": p}, effects=True)
    given |= {name: None for name in statistics.ARGUMENTS if name not in specs}
    has_signs = statistics.is_signed(specs)
    given["signed"] &= has_signs
    null = _null(given, has_signs, fitted=False) if given["null"] else None
    if null not in (None, "theoretical"):
        reason = "selection acted on the p-values of the theoretical null, and hides the centre"
        selection = dict.fromkeys(("selected_below", "selection_ratio", "n_tests"), reason)
        _refuse_beside("null", given, selection)
    backend, call, how = _open_statistics(data, given, specs, null, cluster, Result.EFFECTS)
    table = call.table
    if "p" in specs:
        find_p(table, p)  # which warns of a name that says that they are adjusted
    for argument in ("n_tests", "selection_ratio"):
        by_group.refuse_column(argument, options.get(argument), table)
    warn_of_idle(
        options,
        selection_at=given["selection_ratio"] is None and "without selection_ratio=",
        shrink=not (table.groupings or table.outer_dims) and "on a single family",
    )
    return backend, call._replace(settings=replace(call.settings, conversion=how))


def _statistics(given: Checked, *, effects: bool) -> dict[str, Spec]:
    names = [name for name in statistics.ARGUMENTS if given.get(name) is not None]
    used = statistics.narrowed(names, shared_by_chain.get(), effects=effects)
    specs = {name: given[name] for name in names if name in used}
    statistics.check_form(specs, given["alternative"], given["log"], effects=effects)
    for name in ("interval", "counts"):
        specs |= {f"{name}[{i}]": part for i, part in enumerate(specs.pop(name, ()))}
    return specs


def _open_statistics(
    data: Data,
    given: Checked,
    specs: Mapping[str, Spec],
    null: str | None,
    cluster: Keys,
    result: Result,
) -> tuple[Backend, Call, Conversion]:
    table, backend = open_data(data)
    if isinstance(name := specs.get("neg_log10"), str):
        warn_of_name(name, table)
    found = {name: _column_or_constant(table, spec, name) for name, spec in specs.items()}
    like = table.spanning(list(found.values()))
    keys.group(table, given["by"], given["dim"], like)
    controls = (
        keys.column(table, given["controls"], "controls", like) if null == "controls" else None
    )
    clusters = _clusters(table, cluster, like)
    how = Conversion(
        given["alternative"], given["log"], given["confidence"], given["errors"], null,
        is_discrete=statistics.CELLS[0] in specs, allows_infinite=result is Result.EFFECTS,
    )  # fmt: skip
    return (
        backend,
        Call(
            table,
            settings(given, result),
            None,
            Columns(like, found, controls=controls, clusters=clusters),
        ),
        how,
    )


def _null(given: Checked, signed: bool, fitted: bool) -> str | None:
    """Which null to use, or None for the theoretical one with its check."""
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


def _column_or_constant(table: Table[Column], spec: Spec, argument: str) -> Column:
    if isinstance(spec, bool | np.bool_):
        raise ValueError(f"{argument}={spec} must be a column or a number.")
    if isinstance(spec, Real) and (isinstance(spec, float | np.floating) or not table.has(spec)):
        return table.constant(float(spec))
    return keys.column(table, spec, argument)


# The arguments that come from ``data.lfdr(...)``, and are meant for other operations too.
shared_by_chain: ContextVar[frozenset[str]] = ContextVar("shared", default=frozenset())


@contextmanager
def sharing(names: Iterable[str]) -> Iterator[None]:
    """Within it, these arguments are meant for other operations too, and so may be idle."""
    token = shared_by_chain.set(shared_by_chain.get().union(names))
    try:
        yield
    finally:
        shared_by_chain.reset(token)


def warn_of_idle(options: Mapping[str, object], **reasons: str | bool) -> None:
    """Each reason says why that option is idle in this call, or is False."""
    if not options:
        return
    idle = [
        Advice(f"{name}= has no effect {why}.", "", (Remedy(arguments={name: None}),))
        for name, why in reasons.items()
        if why and name in options and name not in shared_by_chain.get()
        if not is_default(name, options[name])
    ]
    if idle:
        warn(ArgumentWarning, *idle, topic=" ".join(reasons))


def is_default(name: str, value: object) -> bool:
    default = DEFAULTS[name]
    return value is default or (isinstance(value, str | float | int) and value == default)


# With a score of the user's own, no fit is described.
_DECIDING = {*GROUPS["FitOptions"], "score"} - {"errors", "null"}
_ADVICE = Advice(
    "The column 'local_fdr' came from another fit, with other options or other rows.",
    "This call fits the data anew, as one family, and does not describe that column.",
    (Remedy(action="say the options once, as in data.lfdr(by=...), and make each call on that"),),
)


def warn_of_refit(data: Data, p: Spec, options: Mapping[str, object]) -> None:
    """For a table or plot. A call with any fitting option has said which fit it means."""
    has_column = "local_fdr" in getattr(data, "columns", getattr(data, "data_vars", ()))
    if not has_column or _DECIDING & options.keys():
        return
    differs = ValueError(str(_ADVICE))
    try:
        with WarningCollector(silent=True):
            backend, call = begin(data, p, {"errors": "coerce"})
            new = backend.columns(call, Request(("local_fdr",)))["local_fdr"]
            same = call.table.checked_against(
                new, call.table.named("local_fdr", "p"), 1e-6, differs
            )
            if hasattr(same, "compute"):
                same.sum().compute()
    except ValueError as error:  # any other is the call's own to raise
        if error.args == differs.args:
            warn(RefitWarning, _ADVICE)
