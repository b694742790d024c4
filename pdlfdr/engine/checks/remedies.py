"""Remedies that several checks offer. ``tests/benchmarks/advice.py`` follows each one."""

from __future__ import annotations

from pdlfdr.advice import Remedy, Yours
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.checks.histogram import ListEnd

FILTERED = "If the list was filtered, nulls look like discoveries."
# Hardly anyone cuts a list at a higher p-value. A list that ends later was probably filtered by
# something else, and ``selected_below`` would hide that, so no value for it is suggested.
_LARGEST_CUT = 0.5


def instead(reporting: Reporting, **arguments: object) -> dict[str, object]:
    """Return a remedy's arguments, with more that turn off any selection ratio of the call."""
    if reporting.selection_at is None:
        return arguments
    threshold = {} if reporting.selection_at == 0.05 else {"selection_at": 0.05}
    return {**arguments, "selection_ratio": None, **threshold}


def declare(reporting: Reporting, end: ListEnd | None = None) -> tuple[Remedy, ...]:
    """Return the remedies for a list that lacks its large p-values.

    Unless the list ends abruptly, it may be complete, with nearly all its effects real.
    """
    cut = float(end.cut) if end is not None and end.cut <= _LARGEST_CUT else Yours("the cut-off")
    rounding = {"decimals": "auto"} if end is not None and end.is_rounded else {}
    remedies = (
        Remedy(action="use the whole list"),
        Remedy("If it was cut by p alone", instead(reporting, selected_below=cut, **rounding)),
        Remedy(
            "If by effect size, or as the best of several",
            instead(reporting, n_tests=Yours("the tests run")),
        ),
        Remedy("If nearly all effects are real", action="nothing is wrong"),
    )
    return remedies[:3] if end is not None and end.is_abrupt else remedies
