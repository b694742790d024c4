"""What a Calibrator holds."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from pdlfdr.engine.call import Call
from pdlfdr.engine.summary import Summary
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.models.base import Levels


@dataclass(frozen=True)
class Record:
    """The curves, and how they were fitted."""

    summary: Summary
    reporting: Reporting
    levels: Levels
    errors: str
    pi0: str  # the estimator's name
    p_name: Hashable
    by: tuple[Hashable, ...]  # what finds each key in new data; None if nothing can
    dims: tuple[Hashable, ...]
    p_lower: Hashable = None

    @classmethod
    def of(cls, call: Call, summary: Summary, levels: Levels) -> Record:
        settings = call.settings
        table = call.table
        pi0 = settings.estimator.pi0
        if pi0 == "auto":
            pi0 = "mixture" if settings.estimator.method.is_smooth else "storey"
        name = pi0 if isinstance(pi0, str) else "function" if callable(pi0) else "given"
        keys = tuple(key.recall for key in table.groupings), tuple(table.outer_dims)
        return cls(
            summary,
            settings.reporting,
            levels,
            settings.errors,
            name,
            call.p_name,
            *keys,
            call.p_lower,
        )
