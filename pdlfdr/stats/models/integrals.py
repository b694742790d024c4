"""The mean of a fitted curve over a range of p."""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import gauss
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Tests

_EXACT = Reporting()
# Rounding finer than this moves an integral by less than a two-thousandth, and is left out of it.
_FINEST_LATTICE = 1e-3


class Integrable(Protocol):
    """What is needed of a ``Curve``."""

    @property
    def is_stepped(self) -> bool: ...
    def at(self, t: Floats, family: Ints) -> Floats: ...
    def corners(self) -> Sample: ...


def mean_over(curve: Integrable, low: Floats, high: Floats, family: Ints) -> Floats:
    """The mean local FDR over each range (low, high]; where they are equal, its value there."""
    values = curve.at(high, family)
    wide = np.flatnonzero(low < high)
    low = low[wide]
    high = high[wide]
    family = family[wide]
    corners = curve.corners()
    owner = seg.group_ids(corners.start)
    first = seg.first_indices(corners.start)
    before = np.roll(corners.x, 1)
    before[first] = 0
    # Areas are kept as logarithms, since a width of 1e-300 times its local FDR would underflow.
    with np.errstate(divide="ignore", invalid="ignore"):
        pieces = np.log(_gauss(curve, before, corners.x, owner)) + np.log(corners.x - before)
        area = seg.scan(np.logaddexp, pieces, corners.start)

        def up_to(t: Floats) -> Floats:
            """The area from 0 to t, over the width of the range."""
            last = corners.locate(t, family) - 1
            start = corners.x_at(last, family, 0.0, 0.0)
            inside = last >= corners.start[family]
            whole = np.exp(seg.pick(area, last, inside, -np.inf) - np.log(high - low))
            return np.asarray(
                whole + _gauss(curve, start, t, family) * ((t - start) / (high - low))
            )

        mean = up_to(high) - up_to(low)
    values[wide] = np.clip(mean, curve.at(np.nextafter(low, 1), family), values[wide])
    return values


def _gauss(
    curve: Integrable, low: Floats, high: Floats, family: Ints, reporting: Reporting = _EXACT
) -> Floats:
    """The mean between two corners, where a curve is constant or a power of p.

    Gauss's rule is exact for steps, and good to about six digits otherwise.
    """
    n = 1 if curve.is_stepped else 6
    return gauss(lambda t: curve.at(reporting.edge(t, 1), family), low, high, n)


def by_test(curve: Integrable, tests: Tests) -> Floats:
    """Each test's mean of the curve, over the range that its p-value is known to lie in."""
    return tests.known.mean_of_curve(curve.at, partial(mean_over, curve))


def under_null(curve: Integrable, tests: Tests) -> Floats:
    """For each test, the mean of its family's curve at a uniform p that is rounded like it."""
    reporting = tests.reporting
    corners = curve.corners()
    n = corners.n_families
    step = reporting.rounding_width
    lattice = np.arange(0, 1, step) if step >= _FINEST_LATTICE else np.zeros(0)
    shared = np.append(reporting.edge(lattice, 1), 1.0)
    x = np.append(corners.x, np.tile(shared, n))
    family = np.append(seg.group_ids(corners.start), np.arange(n).repeat(len(shared)))
    ends = collect(x, family, None, corners.m).distinct()
    family = seg.group_ids(ends.start)
    width = seg.differences(ends.x, seg.first_indices(ends.start))
    areas = _gauss(curve, ends.x - width, ends.x, family, reporting) * width
    return seg.sums(family, areas, n)[tests.codes]
