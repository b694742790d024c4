"""The back end for a Dask DataFrame."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.containers.columns import Rows
from pdlfdr.containers.families import Families
from pdlfdr.distributed import assessment as assessing
from pdlfdr.distributed import estimation, nulls, refusals
from pdlfdr.distributed.refusals import not_on_dask
from pdlfdr.distributed.sort import partitioned
from pdlfdr.engine.call import Call
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.operations import Backend
from pdlfdr.messages import LoadWarning, warn
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.models.base import Fit, Levels


class OnPartitions(Backend):
    columns = staticmethod(estimation.columns)
    summary = staticmethod(estimation.summary)
    views = staticmethod(estimation.views)
    assessment = staticmethod(assessing.assessment)
    null_rates = staticmethod(assessing.null_rates)
    p_values = staticmethod(nulls.p_values)
    checked_p_values = staticmethod(nulls.checked_p_values)
    null = staticmethod(nulls.null)

    def rows(self, call: Call) -> Rows:
        warn(
            LoadWarning,
            "Comparing families needs all their tests, so the columns that this call reads are "
            "loaded into memory. If they do not fit, compare a sample of whole clusters.",
        )
        return partitioned(call).loaded(call.columns)

    def null_share(self, call: Call) -> tuple[Families, Floats]:
        return self.summary(call, Levels()).null_share

    def fit(self, call: Call) -> tuple[Intake, Fit]:
        refusals.check(call)
        return super().fit(call)

    def expectation(
        self, call: Call, psi: Callable[[Floats, Floats], ArrayLike]
    ) -> tuple[Families, Floats]:
        raise not_on_dask("expectation", "take the mean from the pseudo-labels of calibrate")

    def compare(
        self, call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int
    ) -> pd.DataFrame:
        raise not_on_dask(
            "compare", "it fits each candidate many times, so choose on .sample(frac=...).compute()"
        )
