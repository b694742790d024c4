"""The parts of a model's stored form, as JSON values. Whatever is read back is checked."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints

# This is any value that ``json.loads`` returns and ``json.dumps`` accepts.
Json: TypeAlias = Any


def require(condition: Bools | np.bool_ | bool, what: str) -> None:
    if not np.all(condition):
        raise ValueError(f"invalid {what}")


def numbers(
    values: Json, length: int, what: str, most: float = np.finfo(float).max, *, signed: bool = False
) -> Floats:
    """Check that ``values`` are ``length`` finite numbers from 0 to ``most``, and return them.

    If ``signed``, they may reach down to −``most``.
    """
    require(len(values) == length and all(type(v) in (int, float) for v in values), what)
    array = np.array(values, dtype=np.float64)
    require((np.abs(array) <= most) & ((array >= 0) | signed), what)
    return array


def ascends(values: Floats, start: Ints) -> Bools:
    """Mark the pairs of neighbours that rise, or that belong to different families."""
    return (np.diff(values) > 0) | (np.diff(seg.group_ids(start)) > 0)


def dump_points(points: Sample) -> Json:
    return {"sizes": points.sizes.tolist(), "p": points.x.tolist()}


def load_points(stored: Json, n_families: int) -> Sample:
    sizes = numbers(stored["sizes"], n_families, "sizes")
    require((sizes == sizes.round()) & (sizes <= len(stored["p"])), "sizes")
    start = seg.starts(sizes.astype(np.intp))
    x = numbers(stored["p"], start[-1], "p", 1)
    require(ascends(x, start), "order of p")
    return Sample(x, start, sizes)
