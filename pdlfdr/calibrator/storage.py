"""A Calibrator's JSON form. The format is described in docs/storage.md."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pandas as pd

from pdlfdr.calibrator import codec, covariates
from pdlfdr.calibrator.codec import Json
from pdlfdr.calibrator.migrations import VERSION, upgrade
from pdlfdr.calibrator.record import Record
from pdlfdr.containers.families import Families
from pdlfdr.engine.call import Levels
from pdlfdr.engine.summary import Summary
from pdlfdr.inputs import checks
from pdlfdr.inputs.covariates import Coding
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import Bounds
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models import uncertainty
from pdlfdr.stats.models.curves import Band, Curves, Pooled

FORMAT = "pdlfdr.Calibrator"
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
    curves = record.summary.curves
    bounds = fitted.bounds
    band = curves.band
    document = {
        "format": FORMAT,
        "version": VERSION,
        "scale": asdict(record.reporting),
        "levels": asdict(record.levels),
        "errors": record.errors,
        "pi0": record.pi0,
        **_dump_keys(record),
        "p_lower": codec.encode(record.p_lower),
        "covariates": covariates.dump(fitted),
        "summary": codec.encode_frame(fitted.table),
        "curves": _dump_curves(curves),
        "pooled": None
        if curves.pooled is None
        else {
            "curves": _dump_curves(curves.pooled.curves),
            "signal": curves.pooled.signal.tolist(),
            "pi0": curves.pooled.pi0.tolist(),
            "weight": curves.pooled.weight.tolist(),
        },
        "band": None
        if band is None
        else {
            **_dump_points(band.points),
            "lower": band.lower.tolist(),
            "upper": band.upper.tolist(),
        },
        "bounds": None
        if bounds is None
        else {
            **{name: values.tolist() for name, values in bounds[0]._asdict().items()},
            "local_fdr": bounds[1].tolist(),
        },
    }
    return json.dumps(document, allow_nan=False, separators=(",", ":"))


def _dump_keys(record: Record) -> Json:
    """What ``predict`` finds its input by. It is read back at once, to be sure that it is exact."""
    families = record.summary.families
    try:
        stored = _encode_keys(record.p_name, record.by, record.dims, families.keys)
        p_name, by, dims, keys = _load_keys(json.loads(json.dumps(stored)))
        same = _encode_keys(p_name, by, dims, keys) == stored
        if not same or (keys is not None and not _same_keys(families, Families(seg.ONLY, keys))):
            raise ValueError("the keys would not be read back with their types and values")
    except _DAMAGE as error:
        raise ValueError(
            f"This Calibrator cannot be stored exactly: {error}. "
            "Convert the keys to text before fitting, or pickle the Calibrator."
        ) from error
    return stored


def _encode_keys(
    p_name: Hashable, by: Sequence[Hashable], dims: Sequence[Hashable], keys: pd.DataFrame | None
) -> Json:
    return {
        "p": codec.encode(p_name),
        "by": list(map(codec.encode, by)),
        "dims": list(map(codec.encode, dims)),
        "keys": None if keys is None else codec.encode_frame(keys),
    }


def _same_keys(old: Families, new: Families) -> bool:
    return old.hashable_labels() == new.hashable_labels()


def _load_keys(
    document: Json,
) -> tuple[Hashable, tuple[Hashable, ...], tuple[Hashable, ...], pd.DataFrame | None]:
    keys = None if document["keys"] is None else codec.decode_frame(document["keys"])
    by, dims = (tuple(map(codec.decode, document[name])) for name in ("by", "dims"))
    _require(len(by + dims) == (0 if keys is None else keys.shape[1]), "keys")
    for i, spec in enumerate(by):
        if isinstance(spec, pd.Grouper) and keys is not None and len(keys):
            times = keys.dtypes.iloc[i]
            _require(times.kind in "mM" or isinstance(times, pd.PeriodDtype), "time bins")
    return codec.decode(document["p"]), by, dims, keys


def _dump_points(points: Sample) -> Json:
    return {"sizes": points.sizes.tolist(), "p": points.x.tolist()}


def _dump_curves(curves: Curves) -> Json:
    knots = curves.knots
    share = curves.pi0_estimate
    return {
        "m": knots.m.tolist(),
        "pi0": share.value.tolist(),
        "pi0_error": [None if np.isinf(error) else error for error in share.error.tolist()],
        **_dump_points(knots),
        "rank": knots.ranks().tolist(),
        "smooth": None
        if curves.density is None
        else {"p": curves.nodes.tolist(), "density": curves.density.tolist()},
    }


def loads(text: str | bytes) -> Record:
    try:
        document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
        _require(document["format"] == FORMAT, "format")
        version = document["version"]
        _require(type(version) is int and version >= 1, "version")
        if version <= VERSION:
            return _load_record(upgrade(document, version))
    except _DAMAGE as e:
        raise ValueError(
            f"This is not the JSON of a Calibrator, or it is damaged ({type(e).__name__}: {e}). "
            "Pass the text that to_json() returned, unchanged."
        ) from e
    raise ValueError(
        f"This Calibrator has format version {version}, which is newer than the version {VERSION} "
        "that this pdlfdr reads. Upgrade pdlfdr."
    )


def _require(condition: Bools | np.bool_ | bool, what: str) -> None:
    if not np.all(condition):
        raise ValueError(f"invalid {what}")


def _numbers(values: Json, length: int, what: str, most: float = np.finfo(float).max) -> Floats:
    _require(len(values) == length and all(type(v) in (int, float) for v in values), what)
    array = np.array(values, dtype=np.float64)
    _require((array >= 0) & (array <= most) & np.isfinite(array), what)
    return array


def _load_points(stored: Json, n: int) -> Sample:
    sizes = _numbers(stored["sizes"], n, "sizes")
    _require((sizes == sizes.round()) & (sizes <= len(stored["p"])), "sizes")
    start = seg.starts(sizes.astype(np.intp))
    x = _numbers(stored["p"], start[-1], "p", 1)
    _require(_ascends(x, start), "order of p")
    return Sample(x, start, sizes)


def _ascends(values: Floats, start: Ints) -> Bools:
    return (np.diff(values) > 0) | (np.diff(seg.group_ids(start)) > 0)


def _load_curves(stored: Json, n: int) -> Curves:
    points = _load_points(stored, n)
    rank = _numbers(stored["rank"], len(points.x), "rank")
    knots = Sample(points.x, points.start, _numbers(stored["m"], n, "m", 1e30), rank)
    _require(np.all(knots.weights() > 0) and np.all(knots.present < knots.m + 0.5), "rank")
    is_fallback = np.array([error is None for error in stored["pi0_error"]], dtype=bool)
    error = _numbers([e or 0 for e in stored["pi0_error"]], n, "pi0_error")
    share = Pi0Estimate(
        _numbers(stored["pi0"], n, "pi0", 1), np.where(is_fallback, np.inf, error), is_fallback
    )
    _require(share.value > 0, "pi0")
    curves = Curves(knots, share)
    _require(_ascends(curves.levels, knots.start) | (np.diff(curves.levels) == 0), "curve")
    if stored["smooth"] is None:
        return curves
    nodes = stored["smooth"]["p"]
    rows = stored["smooth"]["density"]
    nodes = _numbers(nodes, len(nodes), "smooth p", 1)
    _require(nodes[0] > 0 and nodes[-1] == 1 and np.all(np.diff(nodes) > 0), "smooth p")
    density = np.array([_numbers(row, len(nodes), "density") for row in rows]).reshape(
        n, len(nodes)
    )
    _require(np.all(density > 0) and np.all(np.diff(density) <= 0), "density")
    return Curves(knots, share, density, nodes)


def _load_band(stored: Json, curves: Curves, level: float) -> Band:
    if stored is None:  # version 1 kept none
        return uncertainty.band(curves, curves.knots.weights(), False, level, 1.0)
    points = _load_points(stored, curves.knots.n_families)
    lower, upper = (_numbers(stored[end], len(points.x), "band", 1) for end in ("lower", "upper"))
    _require(lower <= upper, "band")
    return Band(points, lower, upper)


def _load_record(document: Json) -> Record:
    p_name, by, dims, keys = _load_keys(document)
    families = Families(seg.ONLY, keys)
    n = families.n
    summary = codec.decode_frame(document["summary"])
    _require(len(summary) == n and pd.api.types.is_float_dtype(summary["pi0"]), "summary")
    shown = summary[["n_tests", "n_discoveries", "pi0_lower", "pi0_upper", "fdr_significant"]]
    _require(
        all(map(pd.api.types.is_numeric_dtype, shown.dtypes)) and "notes" in summary, "summary"
    )
    if document["scale"]["selection_at"] is not None:
        _require(pd.api.types.is_float_dtype(summary["selection_ratio"]), "selection ratio")
    families.table(summary)  # whose columns must not clash with the keys

    curves = _load_curves(document["curves"], n)
    if (pooled := document["pooled"]) is not None:
        weight, pi0 = (_numbers(pooled[name], n, name, 1) for name in ("weight", "pi0"))
        signal = _numbers(pooled["signal"], n, "signal")
        _require((signal > 0) & (pi0 > 0), "pooled curve")
        curves = replace(
            curves, pooled=Pooled(_load_curves(pooled["curves"], 1), signal, pi0, weight)
        )
    bounds = None
    codings = tuple[Coding, ...]()
    if document["covariates"] is not None:
        codings, models = covariates.load(document["covariates"], curves.nodes, n)
        curves = replace(curves, models=models)
    if (stored := document["bounds"]) is not None:
        family, low, values = (
            _numbers(stored[name], len(stored["is_below"]), "bounds", most)
            for name, most in (("family", n - 1), ("low", 1), ("local_fdr", 1 + 1e-9))
        )
        bounds = Bounds(family.astype(np.intp), low, np.array(stored["is_below"], bool)), values

    reporting = Reporting(**document["scale"])
    levels = Levels(**document["levels"])
    p_lower = codec.decode(document["p_lower"])
    _require((p_lower is not None) == (reporting.ranges == "discrete"), "p_lower")
    for name, value in (asdict(reporting) | asdict(levels)).items():
        if value is not None or name in ("has_absent", "alpha", "significance"):
            _CHECKS.get(name, checks.fraction)(name, value)
    if levels.confidence is not None:
        curves = replace(curves, band=_load_band(document["band"], curves, levels.confidence))
    _require(isinstance(document["pi0"], str), "pi0")
    return Record(
        Summary(families, curves, summary, bounds, codings),
        reporting,
        levels,
        checks.error_policy("errors", document["errors"]),
        document["pi0"],
        p_name,
        by,
        dims,
        p_lower,
    )
