"""A Calibrator's JSON form. The format is described in docs/storage.md."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable
from dataclasses import asdict, replace
from functools import partial
from typing import TypeVar, get_args

import pandas as pd

from pdlfdr.calibrator import codec
from pdlfdr.calibrator.codec import Json
from pdlfdr.calibrator.matching import Groups
from pdlfdr.calibrator.migrations import VERSION, upgrade
from pdlfdr.calibrator.record import KIND, Record
from pdlfdr.containers.families import Families
from pdlfdr.engine.summary import Summary
from pdlfdr.inputs import checks
from pdlfdr.inputs.covariates import Coding, Kind
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.models import registry, uncertainty
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.model import Levels
from pdlfdr.stats.models.stored import require

T = TypeVar("T")
_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    RuntimeError,
    AssertionError,
)
_CHECKS: dict[str, Callable[[str, object], object]] = {
    "decimals": checks.decimals,
    "has_absent": checks.flag,
    "confidence": checks.level,
    "ranges": partial(checks.choice, choices=("printed", "discrete")),
}


def dumps(record: Record) -> str:
    fitted = record.summary
    sections = fitted.curve.stored()
    if fitted.codings:
        codings = [codec.encode(tuple(coding)) for coding in fitted.codings]
        sections["covariates"] = {"codings": codings, **sections["covariates"]}
    document = {
        "format": f"pdlfdr.{KIND}",
        "version": VERSION,
        "scale": asdict(record.reporting),
        "levels": asdict(record.levels),
        "errors": record.errors,
        "pi0": record.pi0,
        **dump_keys(record.groups, "p", record.p_name),
        "p_lower": codec.encode(record.p_lower),
        "covariates": None,
        "summary": codec.encode_frame(fitted.table),
        **dict.fromkeys(("curves", "pooled", "band", "bounds")),
    } | sections
    if record.is_weighted:
        document["weighted"] = True
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def dump_keys(groups: Groups, name: str, columns: Hashable) -> Json:
    """Encode the keys and columns by which ``predict`` finds its input.

    They are read back at once, to make sure that they are stored exactly.
    """
    try:
        stored = _encode_keys(groups, name, columns)
        document = json.loads(json.dumps(stored))
        copy = load_groups(document, groups.kind)
        same = _encode_keys(copy, name, codec.decode(document[name])) == stored
        if not same or copy.families.hashable_labels() != groups.families.hashable_labels():
            raise ValueError("the keys would not be read back with their types and values")
    except _DAMAGE as error:
        raise ValueError(
            f"This {groups.kind} cannot be stored exactly: {error}. "
            f"Convert the keys to text before fitting, or pickle the {groups.kind}."
        ) from error
    return stored


def _encode_keys(groups: Groups, name: str, columns: Hashable) -> Json:
    keys = groups.families.keys
    return {
        name: codec.encode(columns),
        "by": list(map(codec.encode, groups.by)),
        "dims": list(map(codec.encode, groups.dims)),
        "keys": None if keys is None else codec.encode_frame(keys),
    }


def load_groups(document: Json, kind: str) -> Groups:
    keys = None if document["keys"] is None else codec.decode_frame(document["keys"])
    by, dims = (tuple(map(codec.decode, document[part])) for part in ("by", "dims"))
    require(len(by + dims) == (0 if keys is None else keys.shape[1]), "keys")
    for i, spec in enumerate(by):
        if isinstance(spec, pd.Grouper) and keys is not None and len(keys):
            times = keys.dtypes.iloc[i]
            require(times.kind in "mM" or isinstance(times, pd.PeriodDtype), "time bins")
    return Groups(kind, Families(seg.ONLY, keys), by, dims)


def read(text: str | bytes, kind: str, newest: int, load: Callable[[Json, int], T]) -> T:
    """Parse a stored model, and return ``load(document, version)``. Damage is a ValueError."""
    try:
        document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
        require(document["format"] == f"pdlfdr.{kind}", "format")
        version = document["version"]
        require(type(version) is int and version >= 1, "version")
        if version <= newest:
            return load(document, version)
    except _DAMAGE as e:
        raise ValueError(
            f"This is not the JSON of {'an' if kind[0] == 'E' else 'a'} {kind}, or it is damaged "
            f"({type(e).__name__}: {e}). Pass the text that to_json() returned, unchanged."
        ) from e
    raise ValueError(
        f"This {kind} has format version {version}, which is newer than the version {newest} "
        "that this pdlfdr reads. Upgrade pdlfdr."
    )


def loads(text: str | bytes) -> Record:
    return read(text, KIND, VERSION, lambda *stored: _load_record(upgrade(*stored)))


def _load_model(
    document: Json, n_families: int, level: float | None
) -> tuple[Curve, tuple[Coding, ...]]:
    codings: tuple[Coding, ...] = ()
    if (stored := document["covariates"]) is not None:
        codings = tuple(Coding(*codec.decode(coding)) for coding in stored["codings"])
        require(
            bool(codings) and all(coding.kind in get_args(Kind) for coding in codings), "covariates"
        )
        require(all(type(coding.categories) is tuple for coding in codings), "categories")
        require(len({coding.name for coding in codings}) == len(codings), "names of the covariates")
        require(
            all(len({*coding.categories}) == len(coding.categories) for coding in codings),
            "categories",
        )
        stored["n_categories"] = [
            len(coding.categories) if coding.kind == "category" else None for coding in codings
        ]
    if level is None:
        document["band"] = None
    curve = registry.load(document, n_families)
    # Version 1 stored no band, so it is computed again.
    if level is not None and curve.band is None:
        curve = replace(
            curve,
            band=uncertainty.band(
                curve.knots, curve.pi0_estimate, curve.knots.weights(), False, level, 1
            ),
        )
    return curve, codings


def _load_record(document: Json) -> Record:
    groups = load_groups(document, KIND)
    families = groups.families
    n = families.n
    summary = codec.decode_frame(document["summary"])
    require(len(summary) == n and pd.api.types.is_float_dtype(summary["pi0"]), "summary")
    shown = summary[["n_tests", "n_discoveries", "pi0_lower", "pi0_upper", "fdr_significant"]]
    require(all(map(pd.api.types.is_numeric_dtype, shown.dtypes)) and "notes" in summary, "summary")
    if document["scale"]["selection_at"] is not None:
        require(pd.api.types.is_float_dtype(summary["selection_ratio"]), "selection ratio")
    require(
        all(map(pd.api.types.is_float_dtype, summary.filter(like="cautious").dtypes)), "summary"
    )
    # This raises an error if a column of the summary has the name of a key.
    families.table(summary)

    reporting = Reporting(**document["scale"])
    levels = Levels(**document["levels"])
    p_lower = codec.decode(document["p_lower"])
    require((p_lower is not None) == (reporting.ranges == "discrete"), "p_lower")
    for name, value in (asdict(reporting) | asdict(levels)).items():
        if value is not None or name in ("has_absent", "alpha", "significance"):
            _CHECKS.get(name, checks.fraction)(name, value)
    curve, codings = _load_model(document, n, levels.confidence)
    require(isinstance(document["pi0"], str), "pi0")
    return Record(
        Summary(families, curve, summary, codings),
        reporting,
        levels,
        checks.error_policy("errors", document["errors"]),
        document["pi0"],
        codec.decode(document["p"]),
        groups,
        p_lower,
        checks.flag("weighted", document.get("weighted", False)),
    )
