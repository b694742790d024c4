"""What a Calibrator holds."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from pdlfdr.calibrator.matching import Groups
from pdlfdr.engine.call import Call
from pdlfdr.engine.summary import Summary
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.models.model import Levels

KIND = "Calibrator"


@dataclass(frozen=True)
class Record:
    """The curves, and how they were fitted."""

    summary: Summary
    reporting: Reporting
    levels: Levels
    errors: str
    pi0: str  # This is the name of the estimator of pi0.
    p_name: Hashable
    groups: Groups
    p_lower: Hashable = None
    is_weighted: bool = False

    @classmethod
    def of(cls, call: Call, summary: Summary, levels: Levels) -> Record:
        settings = call.settings
        pi0 = settings.estimator.pi0
        if pi0 == "auto":
            pi0 = "mixture" if settings.estimator.method.describe().has_own_pi0 else "storey"
        name = pi0 if isinstance(pi0, str) else "function" if callable(pi0) else "given"
        return cls(
            summary,
            settings.reporting,
            levels,
            settings.errors,
            name,
            call.p_name,
            Groups.of(KIND, call.table, summary.families),
            call.p_lower,
            call.columns.weights is not None,
        )
