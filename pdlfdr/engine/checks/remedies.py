"""Remedies that several checks offer. ``tests/benchmarks/advice.py`` follows each one."""

from __future__ import annotations

from pdlfdr.advice import Remedy, Yours
from pdlfdr.engine.checks.base import Situation
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.checks.cut_off import ListEnd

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


def if_rounded(reporting: Reporting, last: float, border: float) -> list[Remedy]:
    """Return the remedies for a list whose last printed value may stand for p up to ``border``."""
    rounding = {"decimals": "auto"} if reporting.decimals is None else {}
    after_rounding = instead(reporting, selected_below=border, **rounding)
    return [
        Remedy(f"If it kept rounded p < {2 * border - last:.3g}", after_rounding),
        Remedy("If cut by p otherwise", instead(reporting, selected_below=last)),
    ]


def declare(situation: Situation, end: ListEnd | None = None) -> tuple[Remedy, ...]:
    """Return the remedies for a list that lacks its large p-values.

    Unless the list ends abruptly, it may be complete, with nearly all its effects real.
    """
    reporting = situation.reporting
    cut = float(end.cut) if end is not None and end.cut <= _LARGEST_CUT else Yours("the cut-off")
    by_p = [Remedy("If it was cut by p alone", instead(reporting, selected_below=cut))]
    # Under a selection ratio, the check NothingAbove leads to the border instead.
    may_name_border = not situation.is_computed and reporting.selection_at is None
    if end is not None and end.border <= _LARGEST_CUT and may_name_border:
        by_p = if_rounded(reporting, float(end.cut), float(end.border))
    remedies = (
        Remedy(action="use the whole list"),
        *by_p,
        Remedy(
            "If by effect size, or as the best of several",
            instead(reporting, n_tests=Yours("the tests run")),
        ),
        Remedy("If nearly all effects are real", action="nothing is wrong"),
    )
    return remedies[:-1] if end is not None and end.is_abrupt else remedies
