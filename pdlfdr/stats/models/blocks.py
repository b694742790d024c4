"""Step functions of p: the isotonic fit, and the bounds that are made from its blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.estimation import isotonic


class Blocks:
    """This class evaluates each family's isotonic fit.

    A *block* is a run of tests with one fitted value, and ``knots`` holds each block's last point.
    """

    def __init__(self, knots: Sample, pi0: Floats) -> None:
        self.knots = knots
        self.levels = isotonic.pseudo_labels(knots, pi0)  # These are not yet capped at 1.

    def in_block(self, values: Floats, t: Floats, family: Ints, beyond: float) -> Floats:
        """Return the value of the block that holds each ``t``, or ``beyond`` after the last."""
        position = self.knots.locate(t, family)
        return seg.pick(values, position, position < self.knots.start[family + 1], beyond)

    def at(self, t: Floats, family: Ints) -> Floats:
        """Return the family's own isotonic local FDR."""
        levels = np.minimum(self.levels, 1.0)
        if self.knots.n_families != 1:
            return self.in_block(levels, t, family, 1.0)
        levels = np.concatenate([levels, [1.0]])
        x = self.knots.x
        if len(t) < buckets.WORTHWHILE:
            return levels[x.searchsorted(t)]
        return buckets.look_up(t, x, lambda p: levels[x.searchsorted(p)])


class Band(NamedTuple):
    """This class holds confidence bounds for the true curve, as steps that never fall.

    Each step extends up to and including its entry in ``points``.
    """

    points: Sample
    lower: Floats
    upper: Floats

    def at(self, t: Floats, family: Ints) -> tuple[Floats, Floats]:
        position = self.points.locate(t, family)
        end = self.points.start[family + 1]
        lower = seg.pick(
            self.lower, np.minimum(position, end - 1), self.points.sizes[family] > 0, 0.0
        )
        return lower, seg.pick(self.upper, position, position < end, 1.0)


def is_beyond(knots: Sample, t: Floats, family: Ints) -> Bools:
    """Mark the p-values that lie among a family's absent tests, where the curve is unknown."""
    return (knots.m - knots.present > 0.5)[family] & (t > knots.largest[family])
