"""Remedies that several checks offer. ``tests/benchmarks/advice.py`` follows each one."""

from __future__ import annotations

import numpy as np

from pdlfdr.advice import Remedy, Yours
from pdlfdr.stats.arrays.reporting import Reporting

FILTERED = "If the list was filtered, nulls look like discoveries."


def instead(reporting: Reporting, **arguments: object) -> dict[str, object]:
    """Arguments that a selection ratio must make way for."""
    if reporting.selection_at is None:
        return arguments
    at = {} if reporting.selection_at == 0.05 else {"selection_at": 0.05}
    return {**arguments, "selection_ratio": None, **at}


def declare(reporting: Reporting, largest: float = np.nan) -> tuple[Remedy, ...]:
    """For a list that lacks its large p-values."""
    cuts = [cut for cut in (0.001, 0.01, 0.05, 0.1) if largest <= cut < reporting.truncation]
    cut = cuts[0] if cuts else Yours("the cut-off")
    return (
        Remedy(action="use the whole list"),
        Remedy("If it was cut by p", instead(reporting, selected_below=cut)),
        Remedy("If you lack it", instead(reporting, n_tests=Yours("the tests run"))),
    )
