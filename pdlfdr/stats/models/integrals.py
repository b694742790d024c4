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
# Rounding to a finer step than this changes an integral by less than 1/2000, and is ignored.
_FINEST_LATTICE = 1e-3


class Integrable(Protocol):
    """These are the members of a ``Curve`` that this module needs."""

    @property
    def is_stepped(self) -> bool: ...
    def at(self, t: Floats, family: Ints) -> Floats: ...
    def corners(self) -> Sample: ...


def mean_over(curve: Integrable, low: Floats, high: Floats, family: Ints) -> Floats:
    """Return the mean local FDR over each range (low, high].

        mean = (A(high) − A(low)) / (high − low),  where A(t) = ∫ curve(p) dp from 0 to t

    A is accumulated once over the corners of the curve. Where low equals high, the result is the
    curve's value there. ``low``, ``high``, ``family`` and the result have shape (n,).
    """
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
            """Return the area from 0 to t, divided by the width of the range."""
            last = corners.locate(t, family) - 1
            start = corners.x_at(last, family, 0.0, 0.0)
            inside = last >= corners.start[family]
            to_last_corner = np.exp(seg.pick(area, last, inside, -np.inf) - np.log(high - low))
            return to_last_corner + _gauss(curve, start, t, family) * ((t - start) / (high - low))

        mean = up_to(high) - up_to(low)
    values[wide] = np.clip(mean, curve.at(np.nextafter(low, 1), family), values[wide])
    return values


def _gauss(
    curve: Integrable, low: Floats, high: Floats, family: Ints, reporting: Reporting = _EXACT
) -> Floats:
    """Return the mean between two corners, where a curve is constant or a power of p.

    Gauss's rule is exact for steps, and good to about six digits otherwise.
    """
    n = 1 if curve.is_stepped else 6
    return gauss(lambda t: curve.at(reporting.edge(t, 1), family), low, high, n)


def by_test(curve: Integrable, tests: Tests) -> Floats:
    """Return each test's mean of the curve, over the range that its p-value is known to lie in."""
    return tests.known.mean_of_curve(curve.at, partial(mean_over, curve))


def under_null(curve: Integrable, tests: Tests) -> Floats:
    """Return, for each test, the mean of its family's curve at a null p-value.

    This is ∫ curve(r(p)) dp over (0, 1), where r rounds p as the tests were rounded. The result has
    shape (n_tests,).
    """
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
