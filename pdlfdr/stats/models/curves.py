"""The local FDR as a function of p."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pdlfdr.messages import check_size
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Imputed
from pdlfdr.stats.arrays.sample import Sample, collect, stack
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.spreading import Bounds
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.models import integrals, summary
from pdlfdr.stats.models.blocks import Band, Blocks, is_beyond
from pdlfdr.stats.models.model import Levels, Listed, Model, SummaryColumns, Totals
from pdlfdr.stats.models.stored import Json, dump_points
from pdlfdr.stats.models.uncertainty import Uncertainty


@dataclass(frozen=True)
class Curve(Model):
    """Each family's isotonic fit. The other models of the local FDR build on it.

    A subclass may put another function in the place of the steps. It keeps the blocks, because the
    intervals are made of them.
    """

    knots: Sample  # the last point of each block
    pi0_estimate: Pi0Estimate
    band: Band | None = None
    # The censoring intervals that occurred in the fit, and the local FDR that each got.
    imputed: tuple[Bounds, Floats] | None = None

    @property
    def is_stepped(self) -> bool:
        return True

    @property
    def description(self) -> tuple[str, ...]:
        """Its name, and any remarks, as a Calibrator shows them."""
        return ("isotonic",)

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported."""
        return self.pi0_estimate.value

    # The function

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.knots, self.pi0_estimate.value)

    def at(self, t: Floats, family: Ints) -> Floats:
        """The local FDR at each ``t``. ``family`` is as long as ``t``, or of length 1."""
        return self._blocks.at(t, family)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        """The fitted density of the p-values."""
        level = self._blocks.in_block(self._blocks.levels, t, family, np.inf)
        return seg.ratio(self.pi0_estimate.value[family], level)

    def _own_corners(self) -> list[Sample]:
        return [self.knots] if self.band is None else [self.knots, self.band.points]

    def _shared_corners(self) -> Floats:
        return np.zeros(0)

    def corners(self) -> Sample:
        """The p-values that describe each curve: the ends of its steps, or its nodes."""
        knots = self.knots
        own = self._own_corners()
        shared = self._shared_corners()
        filled = np.flatnonzero(knots.sizes)
        size = sum(len(points.x) for points in own) + len(shared) * len(filled)
        remedy = "Call predict at the p-values you need."
        check_size(size, knots.present.sum(), "The table of curves", remedy)
        x = np.concatenate([*(points.x for points in own), np.tile(shared, len(filled))])
        owners = [seg.group_ids(points.start) for points in own]
        family = np.concatenate([*owners, filled.repeat(len(shared))])
        x = np.where(is_beyond(knots, x, family), knots.largest[family], x)
        return collect(x, family, None, knots.m).distinct()

    # What it says of a test

    def score(self, tests: Tests) -> Floats:
        return integrals.by_test(self, tests)

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        score = self.score(tests)
        if self.band is None:
            return {"local_fdr": score}
        lower = tests.known.mean(lambda t, family: bounds_at(self, t, family)[0])
        upper = tests.known.mean(lambda t, family: bounds_at(self, t, family)[1])
        return {
            "local_fdr": score,
            "local_fdr_lower": np.minimum(lower, score),
            "local_fdr_upper": seg.snapped_to_one(np.maximum(upper, score)),
        }

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(self, band=uncertainty.band())

    def for_new_tests(self, tests: Tests | None) -> Self:
        if tests is None or not isinstance(known := tests.known, Imputed):
            return self
        return replace(self, imputed=(known.imputation.bounds, known.mean_by_bound(self.at)))

    # What it says of a family

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        return summary.count(self.pi0_estimate, self.score(listed.tests), listed, levels)

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        family = np.arange(self.knots.n_families)
        limit = np.full(len(family), uncertainty.data.reporting.limit(levels.significance))
        at_limit = [self.at(limit, family)]
        if levels.confidence is not None:
            at_limit += bounds_at(self, limit, family)
        return summary.columns(self.pi0, at_limit, totals, levels, uncertainty)

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        """This and the curves of other families as one, with the families in the given order."""
        parts = [self, *later]
        by_field = zip(*(part.pi0_estimate for part in parts), strict=True)
        return replace(
            self,
            knots=stack([part.knots for part in parts], order)[0],
            pi0_estimate=Pi0Estimate(*(np.concatenate(values)[order] for values in by_field)),
            band=_join_bands([part.band for part in parts if part.band is not None], order),
            imputed=_join_imputed(parts, order),
        )

    # Its stored form

    def stored(self) -> dict[str, Json]:
        """The sections of a stored document that hold it. ``Method.load`` reads them."""
        pi0 = self.pi0_estimate
        sections: dict[str, Json] = {
            "curves": {
                "m": self.knots.m.tolist(),
                "pi0": pi0.value.tolist(),
                "pi0_error": [None if np.isinf(error) else error for error in pi0.error.tolist()],
                **dump_points(self.knots),
                "rank": self.knots.ranks().tolist(),
                "smooth": None,
            }
        }
        if self.band is not None:
            points, lower, upper = self.band
            ends = {"lower": lower.tolist(), "upper": upper.tolist()}
            sections["band"] = dump_points(points) | ends
        if self.imputed is not None:
            bounds, values = self.imputed
            lists = {name: column.tolist() for name, column in bounds._asdict().items()}
            sections["bounds"] = lists | {"local_fdr": values.tolist()}
        return sections


class CurvePerTest(ABC):
    """What a ``Curve`` adds if it reads more of a test than its p-value.

    Its ``at`` is then the curve of all a family's tests together.
    """

    @abstractmethod
    def integral(self, tests: Tests) -> Floats:
        """The mean score of a true null that is like each test in all but its p-value."""

    @abstractmethod
    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats, Floats]:
        """A label for each held-out test, with a mean of ``pi0``; and the errors in those.

        The errors are what each test adds to the variance of the sum of the labels up to its score,
        and each family's relative error. ``weight`` is the number of tests that each stands for.
        """

    @abstractmethod
    def spread(self, tests: Tests, most: int) -> dict[int, Floats]:
        """By family: p-values, and the 5%, 50% and 95% quantiles of up to ``most`` curves there."""

    @abstractmethod
    def unseen(self, tests: Tests) -> tuple[int, Ints] | None:
        """A covariate with values that the fit has not seen, and one family's tests with them."""


def bounds_at(curve: Curve, t: Floats, family: Ints) -> tuple[Floats, Floats]:
    """The curve's band, stretched if need be to hold the estimate."""
    assert curve.band is not None
    lower, upper = curve.band.at(t, family)
    estimate = curve.at(t, family)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def parts_of(curve: Curve) -> dict[str, Any]:
    """Its fields, from which to build a model that extends it."""
    return {field.name: getattr(curve, field.name) for field in fields(curve)}


def _join_bands(bands: Sequence[Band], order: Ints) -> Band | None:
    if not bands:
        return None
    points, lower, upper = zip(*bands, strict=True)
    joined, index = stack(points, order)
    return Band(joined, np.concatenate(lower)[index], np.concatenate(upper)[index])


def _join_imputed(parts: Sequence[Curve], order: Ints) -> tuple[Bounds, Floats] | None:
    first = seg.starts(np.array([part.knots.n_families for part in parts]))
    pieces = [
        (first[i] + part.imputed[0].family, *part.imputed[0][1:], part.imputed[1])
        for i, part in enumerate(parts)
        if part.imputed is not None
    ]
    if not pieces:
        return None
    family, low, is_below, values = map(np.concatenate, zip(*pieces, strict=True))
    bounds, which = Bounds.of(np.argsort(order)[family], low, is_below)
    return bounds, values[np.argsort(which)]
