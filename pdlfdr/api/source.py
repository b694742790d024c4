"""This module finds a call's p-values, or computes them if the call has test statistics."""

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

# These options are of use only when p-values are computed from test statistics.
_OF_STATISTICS = GROUPS["StatisticOptions"].keys() - GROUPS["FitOptions"].keys() - {"confidence"}
_DF = ("df2", "df", "n")  # The first of these arguments that is given holds the degrees of freedom.
P_LOWER = "p_lower"  # With counts=, this names a column that add_p_value would add.


class PValueSource(NamedTuple):
    """This record holds the arguments for a call on p-values, and says where they came from.

    ``how`` is None if the p-values were given, and not computed from test statistics.
    """

    p: Spec
    options: dict[str, Any]
    how: Conversion | None = None
    statistics: tuple[str, ...] = ()  # The p-values were computed from these arguments.


def has_statistics(options: Mapping[str, object]) -> bool:
    return any(options.get(name) is not None for name in ARGUMENTS)


def fits_null(options: Mapping[str, object]) -> bool:
    return options.get("controls") is not None or options.get("null") not in (None, "theoretical")


def readable_twice(options: Mapping[str, object]) -> dict[str, Any]:
    """Return the options with ``dim=`` as a list, since the first call would use up an iterator."""
    dim = options.get("dim")
    is_several = isinstance(dim, Iterable) and not isinstance(dim, str)
    return {**options, "dim": list(dim)} if is_several else dict(options)  # type: ignore[call-overload]


def as_given(p: Spec, options: Mapping[str, object]) -> PValueSource:
    """Return a source that reads p-values from the table, and drops the options of statistics."""
    return PValueSource(p, {name: v for name, v in options.items() if name not in _OF_STATISTICS})


def of(data: Data, p: Spec, options: Mapping[str, object], confidence: object) -> PValueSource:
    """Decide where the p-values come from, and compute them from test statistics if need be.

    The statistics are used unless ``p`` is named. A null that is fitted to the data needs the
    statistics, so they are then used even if ``p`` is named.

    ``confidence`` is the level of any ``interval=``, unless ``interval_level=`` is given.
    """
    if not has_statistics(options):
        for name in sorted(_OF_STATISTICS | {"null"}):
            is_harmless = name == "null" and options.get(name) == "theoretical"
            if not is_harmless and not calls.is_default(name, options.get(name, DEFAULTS[name])):
                raise ValueError(
                    f"{name}= needs the test statistics, such as z=, or t= and df=. Pass those, or "
                    "leave it out."
                )
        return as_given(p, options)
    if p is not None and not fits_null(options):
        return as_given(p, options)
    statistic_options = taken_by("StatisticOptions", options) | {"confidence": confidence or 0.95}
    if statistic_options.get("null") is None and statistic_options.get("controls") is None:
        statistic_options["null"] = calls.settled_null(options)
    with calls.sharing(["by", "dim", "confidence"]):
        backend, call, conversion = calls.begin_with_statistics(
            data, statistic_options, fitted=False
        )
    columns = {
        name: call.table.labelled(column, name, call.columns.values)
        for name, column in backend.checked_p_values(call, conversion).items()
    }
    fit_options = as_given(p, options).options
    if conversion.fits_null:
        fit_options["null"] = None
    if (
        conversion.is_discrete
        and isinstance(fit_options.get("p_lower"), str)
        and fit_options["p_lower"] == P_LOWER
    ):
        fit_options["p_lower"] = columns[P_LOWER]
    used = dict.fromkeys(name.partition("[")[0] for name in call.columns.arguments)
    # For r, the number of pairs is near enough to its degrees of freedom.
    df_names = [
        name for name in _DF if name in used and "chi2" not in used and not conversion.fits_null
    ]
    df = call.columns.arguments[df_names[0]] if df_names else None
    computed = calls.Computed(columns["p_value"], df)
    return PValueSource(computed, fit_options, conversion, tuple(used))


class Chain(NamedTuple):
    """A chain holds the data and the options of the accessor whose method is running."""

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
    running_chain = chain.get()
    if running_chain is None and not options:
        return calls.begin_with_p_values(data, p, options, cluster, regrouped=regrouped)
    statistic_options = {name: value for name, value in options.items() if name in _OF_STATISTICS}
    # A user's function, such as a score, may make a call of its own on other data.
    chain_options = (
        running_chain.options if running_chain is not None and running_chain.data is data else {}
    )
    inherited = {
        name: chain_options[name]
        for name in _OF_STATISTICS & chain_options.keys() - statistic_options.keys()
    }
    is_passed_directly = not calls.shared_by_chain.get().issuperset(statistic_options)
    if not isinstance(p, calls.Computed) and (
        is_passed_directly or is_complete(inherited | statistic_options)
    ):
        with calls.sharing(inherited):
            p, options, *_ = of(data, p, {**inherited, **options}, chain_options.get("confidence"))
    options = as_given(p, options).options
    return calls.begin_with_p_values(data, p, options, cluster, regrouped=regrouped)


def is_complete(options: Mapping[str, object]) -> bool:
    """Return whether the options are enough to compute p-values, as ``t=`` with ``df=`` is.

    An accessor may hold ``df=`` alone, and leave ``t=`` to each call.
    """
    return statistics.has_a_form(name for name in ARGUMENTS if options.get(name) is not None)


# Any of these options shows which fit the user means. A call with ``score=`` judges that score, and
# so does not claim to describe the column "local_fdr".
_DECIDING = {*GROUPS["FitOptions"], "score"} - {"errors", "null"}
_ADVICE = Advice(
    "The column 'local_fdr' came from another fit, with other options or other rows.",
    "This call fits the data anew, as one family, and does not describe that column.",
    (Remedy(action="say the options once, as in data.lfdr(by=...), and make each call on that"),),
)


def warn_of_refit(data: Data, p: Spec, options: Mapping[str, object]) -> None:
    """Warn if the data has a column "local_fdr" that differs from what this call will fit.

    A reader could take the call's table or plot for a description of that column. No warning is
    given if the call has a fitting option, since the user has then said which fit is meant.
    """
    has_column = "local_fdr" in getattr(data, "columns", getattr(data, "data_vars", ()))
    if not has_column or _DECIDING & options.keys():
        return
    mismatch_error = ValueError(str(_ADVICE))
    try:
        with WarningCollector(silent=True):
            backend, call = begin(data, p, {"errors": "coerce"})
            refitted = backend.columns(call, Request(("local_fdr",)))["local_fdr"]
            compared = call.table.checked_against(
                refitted, call.table.named("local_fdr", "p"), 1e-6, mismatch_error
            )
            if hasattr(compared, "compute"):
                compared.sum().compute()
    except ValueError as error:  # Any other error is left for the main call to raise.
        if error.args == mismatch_error.args:
            warn(RefitWarning, _ADVICE)
