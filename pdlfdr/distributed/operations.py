"""The operations, on a Dask DataFrame. ``engine.operations`` has the same names."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NoReturn

import pandas as pd
from numpy.typing import ArrayLike

from pdlfdr.containers.families import Families
from pdlfdr.distributed.assessment import assessment, null_rates
from pdlfdr.distributed.estimation import columns, summary, views
from pdlfdr.distributed.nulls import null, p_values
from pdlfdr.distributed.refusals import not_on_dask
from pdlfdr.engine.call import Call, Levels
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats.arrays.segments import Floats

__all__ = [
    "assessment",
    "columns",
    "compare",
    "effects",
    "expectation",
    "fit_effects",
    "null",
    "null_rates",
    "null_share",
    "p_values",
    "summary",
    "views",
]


def null_share(call: Call) -> tuple[Families, Floats]:
    found = summary(call, Levels())
    return found.families, found.table["pi0"].to_numpy()


def expectation(call: Call, psi: Callable[[Floats, Floats], ArrayLike]) -> tuple[Families, Floats]:
    raise not_on_dask("expectation", "take the mean from the pseudo-labels of calibrate")


def compare(call: Call, candidates: Mapping[str, Call], n_folds: int, seed: int) -> pd.DataFrame:
    raise not_on_dask(
        "compare", "it fits each candidate many times, so choose on .sample(frac=...).compute()"
    )


def effects(call: Call, how: Conversion) -> NoReturn:
    raise not_on_dask(
        "Fitting effects", "partition by family and use map_partitions, or fit a sample"
    )


fit_effects = effects
