"""The stored form of each family's distribution of effects. docs/storage.md describes it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.effects import moderation, outliers, prior
from pdlfdr.stats.effects.families import FittedPriors, Study
from pdlfdr.stats.effects.points import LARGEST_T
from pdlfdr.stats.effects.prior import Candidate, Normals
from pdlfdr.stats.models.stored import Json, numbers, require

# The logarithm of any float is smaller than this in absolute value.
_LARGEST_LOG = 2000.0


def dump(fitted: FittedPriors, on_lattice: Bools) -> list[Json]:
    """Return one JSON document for each family."""
    study = fitted.study
    documents = []
    for g in range(study.n_families):
        selection = None
        if study.cut is not None and study.chance is not None:
            width = 0.0 if study.width is None else study.width[g]
            selection = [float(value) for value in (study.cut[g], study.chance[g], width)]
        documents.append({
            "models": [],
            "variances": [],
            "limits": [float(values[g]) for values in fitted.limits],
            "extent": [float(values[g]) for values in fitted.extent],
            "selection": selection,
            "design_effect": None if study.design_effect is None else float(study.design_effect[g]),
            "on_lattice": bool(on_lattice[g]),
        })  # fmt: skip
    for normals, families, rows, shares in fitted.prior:
        for g, row, share in zip(families, rows, shares.tolist(), strict=True):
            fields = {
                name: None if v is None else v[row].tolist()
                for name, v in zip(Normals._fields[1:], normals[1:], strict=True)
            }
            documents[g]["models"].append({"share": share, "power": normals.power, **fields})
    for design, *values in zip(*(column.tolist() for column in fitted.variances), strict=True):
        g, band = divmod(design, moderation.N_BANDS)
        documents[g]["variances"].append([band, *values])
    return documents


def _normals(model: Json) -> Normals:
    n = len(model["weight"])
    weight = numbers(model["weight"], n, "weights", 1)
    require(type(model["power"]) is float and model["power"] in (0, 1), "power")
    require(abs(weight.sum() - 1) < 1e-6, "weights")
    sd = numbers(model["sd"], n, "SDs", LARGEST_T)
    mean = numbers(model["mean"], n, "means", LARGEST_T, signed=True)
    require(((sd > 1 / LARGEST_T) | ((sd == 0) & (mean == 0))), "SDs")
    error = model["mean_error"]
    require(error is not None or (weight > 0).all(), "weights")
    error = None if error is None else numbers(error, n, "errors of the means", LARGEST_T)[None]
    centre = numbers([model["centre"]], 1, "unit", _LARGEST_LOG, signed=True)
    return Normals(model["power"], centre, mean[None], sd[None], weight[None], error)


def _candidates(documents: Sequence[Json]) -> list[Candidate]:
    by_shape: dict[object, list[Candidate]] = defaultdict(list)
    for g, document in enumerate(documents):
        models = document["models"]
        shares = numbers([model["share"] for model in models], len(models), "shares", 1 + 1e-9)
        mixtures = list(map(_normals, models))
        with_effects = shares @ [normals.sd.any() for normals in mixtures]
        require(not models or (abs(shares.sum() - 1) < 1e-6 and with_effects > 0), "shares")
        for i, normals in enumerate(mixtures):
            shape = i, normals.power, normals.sd.shape, normals.mean_error is None, normals.sd.any()
            membership = np.array([g]), np.zeros(1, dtype=np.intp), shares[i : i + 1]
            by_shape[shape].append(Candidate(normals, *membership))
    return [prior.merged(candidates) for candidates in by_shape.values()]


def _variances(documents: Sequence[Json]) -> moderation.Variances:
    designs = []
    rows = []
    for g, document in enumerate(documents):
        for band, d0, *logs in document["variances"]:
            require(type(band) is int and 0 <= band < moderation.N_BANDS, "band")
            designs.append(g * moderation.N_BANDS + band)
            rows.append(
                [
                    *numbers([d0], 1, "d0", LARGEST_T),
                    *numbers(logs, 3, "scale", _LARGEST_LOG, signed=True),
                ]
            )
    require(np.diff(designs) > 0, "order of the bands")
    return moderation.Variances(np.array(designs, np.intp), *np.reshape(rows, (-1, 4)).T)


def load(documents: Sequence[Json], *, has_se: bool, signed: bool) -> tuple[FittedPriors, Bools]:
    """Rebuild the arguments of ``dump``, as far as they are needed to score new tests."""

    def table(name: str, length: int) -> Floats:
        rows = [
            numbers(document[name], length, name, LARGEST_T, signed=True) for document in documents
        ]
        return np.reshape(rows, (-1, length)).T

    study = Study(len(documents), has_se, signed)
    if any(document["selection"] is not None for document in documents):
        cut, chance, width = table("selection", 3)
        require((cut > 0) & (cut <= 1) & (chance >= 0) & (chance <= 1) & (width >= 0), "selection")
        require(bool(chance.all() or not chance.any()) and bool(width.max() < 10), "selection")
        study = study._replace(cut=cut, chance=chance, width=width)
    design_effects = [document["design_effect"] for document in documents]
    if any(value is not None for value in design_effects):
        study = study._replace(design_effect=numbers(design_effects, len(documents), "clusters"))
        require(min(design_effects) >= 1, "clusters")
    limits, extent = outliers.Limits(*table("limits", 3)), outliers.Extent(*table("extent", 5))
    require((limits.least_log_se < limits.largest_log_se) & (limits.largest_t > 0), "limits")
    require((extent.lowest_t <= extent.highest_t) & (limits.largest_t < LARGEST_T), "extent")
    on_lattice = [document["on_lattice"] for document in documents]
    require(all(type(value) is bool for value in on_lattice), "on_lattice")
    fitted = FittedPriors(study, _variances(documents), limits, extent, _candidates(documents))
    return fitted, np.array(on_lattice, dtype=bool)
