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
    """This model is each family's isotonic fit. Other models of the local FDR extend it.

    A subclass may replace the step function by another function. It still keeps the isotonic
    blocks, because the confidence intervals are computed from them.
    """

    knots: Sample  # This holds the last point of each block.
    pi0_estimate: Pi0Estimate
    band: Band | None = None
    # These are the censoring intervals that occurred in the fit, and the local FDR of each.
    imputed: tuple[Bounds, Floats] | None = None

    @property
    def is_stepped(self) -> bool:
        return True

    @property
    def description(self) -> tuple[str, ...]:
        """Return the model's name and any remarks, as a Calibrator shows them."""
        return ("isotonic",)

    @property
    def pi0(self) -> Floats:
        """Return the pi0 that is reported."""
        return self.pi0_estimate.value

    # These methods evaluate the curve.

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.knots, self.pi0_estimate.value)

    def at(self, t: Floats, family: Ints) -> Floats:
        """Return the local FDR at each ``t``. ``family`` is as long as ``t``, or of length 1."""
        return self._blocks.at(t, family)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        """Return the fitted density of the p-values."""
        level = self._blocks.in_block(self._blocks.levels, t, family, np.inf)
        return seg.ratio(self.pi0_estimate.value[family], level)

    def _own_corners(self) -> list[Sample]:
        return [self.knots] if self.band is None else [self.knots, self.band.points]

    def _shared_corners(self) -> Floats:
        return np.zeros(0)

    def corners(self) -> Sample:
        """Return the p-values that describe each curve: the ends of its steps, or its nodes."""
        knots = self.knots
        per_family = self._own_corners()
        shared = self._shared_corners()
        filled = np.flatnonzero(knots.sizes)
        size = sum(len(points.x) for points in per_family) + len(shared) * len(filled)
        remedy = "Call predict at the p-values you need."
        check_size(size, knots.present.sum(), "The table of curves", remedy)
        x = np.concatenate([*(points.x for points in per_family), np.tile(shared, len(filled))])
        owners = [seg.group_ids(points.start) for points in per_family]
        family = np.concatenate([*owners, filled.repeat(len(shared))])
        x = np.where(is_beyond(knots, x, family), knots.largest[family], x)
        return collect(x, family, None, knots.m).distinct()

    # These methods give results for each test.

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

    # These methods give results for each family.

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
        """Join these curves with those of other families, and put the families in ``order``."""
        curves = [self, *later]
        by_field = zip(*(curve.pi0_estimate for curve in curves), strict=True)
        return replace(
            self,
            knots=stack([curve.knots for curve in curves], order)[0],
            pi0_estimate=Pi0Estimate(*(np.concatenate(values)[order] for values in by_field)),
            band=_join_bands([curve.band for curve in curves if curve.band is not None], order),
            imputed=_join_imputed(curves, order),
        )

    # This method gives the stored form.

    def stored(self) -> dict[str, Json]:
        """Return this model's sections of a stored document. ``Method.load`` reads them."""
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
    """A ``Curve`` implements this if its scores depend on more than the p-value.

    Its ``at`` is then the curve of all of a family's tests together.
    """

    @abstractmethod
    def integral(self, tests: Tests) -> Floats:
        """Return each test's mean score if its p-value were uniform, with all else unchanged."""

    @abstractmethod
    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a label for each held-out test, and two measures of the labels' noise.

        ``weight`` is the number of tests that each row stands for. The results are the labels,
        whose mean is ``pi0``; what each test adds to the variance of the sum of the labels up to
        its score; and each family's relative standard error.
        """

    @abstractmethod
    def spread(self, tests: Tests, most: int) -> dict[int, Floats]:
        """Return, by family, how much the curves of its tests differ.

        Each array has four rows: p-values, and the 5%, 50% and 95% quantiles of the curves at those
        p-values. At most ``most`` tests are used.
        """

    @abstractmethod
    def unseen(self, tests: Tests) -> tuple[int, Ints] | None:
        """Find a covariate with values that did not occur in the fit, or return None.

        The result is the covariate's index, and the positions of one family's tests with such
        values.
        """


def bounds_at(curve: Curve, t: Floats, family: Ints) -> tuple[Floats, Floats]:
    """Return the curve's confidence bounds at ``t``, widened if need be to hold the estimate."""
    assert curve.band is not None
    lower, upper = curve.band.at(t, family)
    estimate = curve.at(t, family)
    return np.minimum(lower, estimate), np.maximum(upper, estimate)


def parts_of(curve: Curve) -> dict[str, Any]:
    """Return the curve's fields, from which a subclass can be built."""
    return {field.name: getattr(curve, field.name) for field in fields(curve)}


def _join_bands(bands: Sequence[Band], order: Ints) -> Band | None:
    if not bands:
        return None
    points, lower, upper = zip(*bands, strict=True)
    joined, index = stack(points, order)
    return Band(joined, np.concatenate(lower)[index], np.concatenate(upper)[index])


def _join_imputed(curves: Sequence[Curve], order: Ints) -> tuple[Bounds, Floats] | None:
    first = seg.starts(np.array([curve.knots.n_families for curve in curves]))
    pieces = [
        (first[i] + curve.imputed[0].family, *curve.imputed[0][1:], curve.imputed[1])
        for i, curve in enumerate(curves)
        if curve.imputed is not None
    ]
    if not pieces:
        return None
    family, low, is_below, values = map(np.concatenate, zip(*pieces, strict=True))
    bounds, which = Bounds.of(np.argsort(order)[family], low, is_below)
    return bounds, values[np.argsort(which)]
