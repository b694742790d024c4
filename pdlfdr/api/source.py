"""Where a call that takes p-values or test statistics gets its p-values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextvars import ContextVar
from typing import Any, NamedTuple

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls
from pdlfdr.api.options import DEFAULTS, GROUPS, taken_by
from pdlfdr.engine.call import Call, Request
from pdlfdr.engine.operations import Backend
from pdlfdr.inputs import statistics
from pdlfdr.inputs.statistics import ARGUMENTS, Conversion
from pdlfdr.messages import RefitWarning, WarningCollector, warn

# The options that only statistics have a use for.
_OF_STATISTICS = GROUPS["StatisticOptions"].keys() - GROUPS["FitOptions"].keys() - {"confidence"}
_DF = ("df2", "df", "n")  # the first of these that is given has the degrees of freedom
P_LOWER = "p_lower"  # with counts=, this names the column that add_p_value would add


class PValueSource(NamedTuple):
    """The arguments of a call on p-values alone, and how those were computed, if they were."""

    p: Spec
    options: dict[str, Any]
    how: Conversion | None = None
    statistics: tuple[str, ...] = ()  # the arguments that they were computed from


def has_statistics(options: Mapping[str, object]) -> bool:
    return any(options.get(name) is not None for name in ARGUMENTS)


def fits_null(options: Mapping[str, object]) -> bool:
    return options.get("controls") is not None or options.get("null") not in (None, "theoretical")


def readable_twice(options: Mapping[str, object]) -> dict[str, Any]:
    """The options, without an iterator that the first of several calls would use up."""
    dim = options.get("dim")
    is_several = isinstance(dim, Iterable) and not isinstance(dim, str)
    return {**options, "dim": list(dim)} if is_several else dict(options)  # type: ignore[call-overload]


def as_given(p: Spec, options: Mapping[str, object]) -> PValueSource:
    """The table's own p-values."""
    return PValueSource(p, {name: v for name, v in options.items() if name not in _OF_STATISTICS})


def of(data: Data, p: Spec, options: Mapping[str, object], confidence: object) -> PValueSource:
    """Statistics are used unless ``p`` is named. A fitted null needs them in any case.

    ``confidence`` is the level of any ``interval=``, unless ``interval_level=`` is given.
    """
    if not has_statistics(options):
        for name in sorted(_OF_STATISTICS | {"null"}):
            is_idle = name == "null" and options.get(name) == "theoretical"
            if not is_idle and not calls.is_default(name, options.get(name, DEFAULTS[name])):
                raise ValueError(
                    f"{name}= needs the test statistics, such as z=, or t= and df=. Pass those, or "
                    "leave it out."
                )
        return as_given(p, options)
    if p is not None and not fits_null(options):
        return as_given(p, options)
    own = taken_by("StatisticOptions", options) | {"confidence": confidence or 0.95}
    if own.get("null") is None and own.get("controls") is None:
        own["null"] = calls.settled_null(options)
    with calls.sharing(["by", "dim", "confidence"]):
        backend, call, how = calls.begin_with_statistics(data, own, fitted=False)
    columns = {
        name: call.table.labelled(column, name, call.columns.values)
        for name, column in backend.checked_p_values(call, how).items()
    }
    rest = as_given(p, options).options
    if how.fits_null:
        rest["null"] = None
    if how.is_discrete and isinstance(rest.get("p_lower"), str) and rest["p_lower"] == P_LOWER:
        rest["p_lower"] = columns[P_LOWER]
    used = dict.fromkeys(name.partition("[")[0] for name in call.columns.arguments)
    # For r, the number of pairs is near enough to its degrees of freedom.
    names = [name for name in _DF if name in used and "chi2" not in used and not how.fits_null]
    df = call.columns.arguments[names[0]] if names else None
    computed = calls.Computed(columns["p_value"], df)
    return PValueSource(computed, rest, how, tuple(used))


class Chain(NamedTuple):
    """The data and the options of the accessor whose method is running."""

    data: object
    options: Mapping[str, object]


chain: ContextVar[Chain | None] = ContextVar("chain", default=None)


def begin(
    data: Data,
    p: Spec,
    options: Mapping[str, object],
    cluster: Keys = None,
    *,
    regrouped: bool = False,
) -> tuple[Backend, Call]:
    """Begin a call on p-values. With test statistics, they are those that ``add_p_value`` gives.

    The statistics may be among the call's own options, or among those of its accessor.
    """
    held = chain.get()
    if held is None and not options:
        return calls.begin_with_p_values(data, p, options, cluster, regrouped=regrouped)
    own = {name: value for name, value in options.items() if name in _OF_STATISTICS}
    # A user's function, such as a score, may make a call of its own on other data.
    bound = held.options if held is not None and held.data is data else {}
    inherited = {name: bound[name] for name in _OF_STATISTICS & bound.keys() - own.keys()}
    is_named = not calls.shared_by_chain.get().issuperset(own)
    if not isinstance(p, calls.Computed) and (is_named or is_complete(inherited | own)):
        with calls.sharing(inherited):
            p, options, *_ = of(data, p, {**inherited, **options}, bound.get("confidence"))
    options = as_given(p, options).options
    return calls.begin_with_p_values(data, p, options, cluster, regrouped=regrouped)


def is_complete(options: Mapping[str, object]) -> bool:
    """Whether these hold a whole statistic, and not just a part that other calls will add to."""
    return statistics.has_a_form(name for name in ARGUMENTS if options.get(name) is not None)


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
