"""Remedies that several checks offer. ``tests/benchmarks/advice.py`` follows each one."""

from __future__ import annotations

from pdlfdr.advice import Remedy, Yours
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.checks.histogram import ListEnd, as_printed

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


def cut_and_rounded(reporting: Reporting, cut: float) -> dict[str, object]:
    """Return the arguments that declare a cut-off, and also rounding if the call does not."""
    rounding = {"decimals": "auto"} if reporting.decimals is None else {}
    return instead(reporting, selected_below=cut, **rounding)


def declare(reporting: Reporting, end: ListEnd | None = None) -> tuple[Remedy, ...]:
    """Return the remedies for a list that lacks its large p-values.

    Unless the list ends abruptly, it may be complete, with nearly all its effects real.
    """
    cut = float(end.cut) if end is not None and end.cut <= _LARGEST_CUT else Yours("the cut-off")
    by_p = [Remedy("If it was cut by p alone", instead(reporting, selected_below=cut))]
    if end is not None and end.is_rounded and isinstance(cut, float):
        last = as_printed(float(end.p) / reporting.truncation, reporting)
        by_p = [
            Remedy("If p was rounded, then cut", cut_and_rounded(reporting, cut)),
            Remedy("If cut first", cut_and_rounded(reporting, last)),
        ]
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
