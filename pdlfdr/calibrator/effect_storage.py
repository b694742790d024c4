"""What an EffectModel holds, and its JSON form. The format is described in docs/storage.md."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pdlfdr.calibrator import codec, storage
from pdlfdr.calibrator.codec import Json
from pdlfdr.calibrator.matching import Groups
from pdlfdr.inputs import checks
from pdlfdr.stats.arrays.segments import Bools
from pdlfdr.stats.effects.families import FittedPriors
from pdlfdr.stats.models import stored_effects
from pdlfdr.stats.models.stored import require

KIND = "EffectModel"
VERSION = 1
SUMMARY = ("n_tests", "effect_mean", "effect_mean_lower", "effect_mean_upper", "effect_sd", "notes")


class Scale(NamedTuple):
    """What the fitted effects are."""

    has_se: bool  # If not, they are in standard errors.
    is_ratio: bool
    signed: bool
    fits_null: bool


@dataclass(frozen=True)
class EffectRecord:
    groups: Groups
    table: pd.DataFrame  # This is the summary, without the keys.
    level: float  # This is the level of the summary's intervals.
    scale: Scale
    # These are the defaults of ``predict``. An argument that was given as data, and not as a name
    # or a number, is stored as None.
    arguments: Mapping[str, Any]
    distributions: list[Json]  # This holds the stored form of each family's distribution.
    # Each family has None, or its null's mean, its SD and any z that stood for "not tested".
    nulls: list[Json]
    fitted: FittedPriors  # This holds the distributions as arrays.
    on_lattice: Bools  # This marks the families whose posteriors are interpolated from a grid.

    @classmethod
    def of(
        cls,
        groups: Groups,
        table: pd.DataFrame,
        level: float,
        scale: Scale,
        arguments: Mapping[str, Any],
        distributions: list[Json],
        nulls: list[Json],
    ) -> EffectRecord:
        arrays = stored_effects.load(distributions, has_se=scale.has_se, signed=scale.signed)
        return cls(groups, table, level, scale, arguments, distributions, nulls, *arrays)


def dumps(record: EffectRecord) -> str:
    document = {
        "format": f"pdlfdr.{KIND}",
        "version": VERSION,
        "scale": record.scale._asdict(),
        "level": record.level,
        # The arguments hold the names of columns, and so take the place of a Calibrator's "p".
        **storage.dump_keys(record.groups, "arguments", tuple(record.arguments.items())),
        "summary": codec.encode_frame(record.table),
        "distributions": record.distributions,
        "nulls": record.nulls,
    }
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def _check_null(null: Json) -> None:
    mean, sd, placeholders = null
    require(all(type(value) is float for value in (mean, sd, *placeholders)), "null")
    require(np.isfinite([mean, sd, *placeholders]).all() and sd > 0, "null")


def load(document: Json) -> EffectRecord:
    """Read a stored document. The caller must check the names and values of the arguments."""
    groups = storage.load_groups(document, KIND)
    families = groups.families
    table = codec.decode_frame(document["summary"])
    require(tuple(table.columns) == SUMMARY and len(table) == families.n, "summary")
    require([dtype.kind for dtype in table.dtypes.iloc[:-1]] == list("iffff"), "summary")
    require(bool((table["n_tests"] >= 0).all()), "numbers of tests")
    require(all(isinstance(note, str) for note in table["notes"]), "notes")
    families.table(table)  # This raises an error if a column of the summary has the name of a key.
    scale = Scale(**document["scale"])
    require(all(type(flag) is bool for flag in scale), "scale")
    distributions, nulls = document["distributions"], document["nulls"]
    require(len(distributions) == len(nulls) == families.n, "number of families")
    for null in nulls:
        if null is not None:
            _check_null(null)
    level = checks.level("level", document["level"])
    arguments = dict(codec.decode(document["arguments"]))
    return EffectRecord.of(groups, table, level, scale, arguments, distributions, nulls)
