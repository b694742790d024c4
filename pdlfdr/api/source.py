"""Where a call that takes p-values or test statistics gets its p-values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from pdlfdr.aliases import Data, Spec
from pdlfdr.api import calls
from pdlfdr.api.options import DEFAULTS, GROUPS, taken_by
from pdlfdr.backends import open_data
from pdlfdr.containers.names import find_p
from pdlfdr.inputs.statistics import ARGUMENTS, Conversion
from pdlfdr.messages import WarningCollector

# The options that only statistics have a use for.
_OF_STATISTICS = GROUPS["StatisticOptions"].keys() - GROUPS["FitOptions"].keys() - {"confidence"}
P_LOWER = "p_lower"  # with counts=, this names the column that add_p_value would add


class Source(NamedTuple):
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


def as_given(p: Spec, options: Mapping[str, object]) -> Source:
    """The table's own p-values."""
    return Source(p, {name: v for name, v in options.items() if name not in _OF_STATISTICS})


def has_p_values(data: Data) -> bool:
    """Whether ``p=None`` finds a column."""
    try:
        with WarningCollector(silent=True):
            find_p(open_data(data)[0], None)
    except (KeyError, ValueError):
        return False
    return True


def of(data: Data, p: Spec, options: Mapping[str, object], confidence: float | None) -> Source:
    """Statistics are used unless ``p`` is named. A fitted null needs them in any case.

    ``confidence`` is the level of any ``interval=``.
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
    return Source(columns["p_value"], rest, how, tuple(used))
