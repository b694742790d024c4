"""The local FDR as a function of p: the paper's steps, and what every such curve can do."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from pdlfdr.messages import check_size
from pdlfdr.stats.arrays import buckets
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Imputed, gauss
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, collect, stack
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.spreading import Bounds
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.pi0 import Pi0Estimate, in_tail
from pdlfdr.stats.models import summary
from pdlfdr.stats.models.base import Fit, Levels, Listed, Method, Model, Table, Totals
from pdlfdr.stats.models.stored import Json, ascends, dump_points, load_points, numbers, require

if TYPE_CHECKING:
    from pdlfdr.stats.models.uncertainty import Uncertainty

_EXACT = Reporting()
# Rounding finer than this moves an integral by less than a two-thousandth, and is left out of it.
_FINEST_LATTICE = 1e-3
# A bound that the fit did not see is averaged over so many quantiles, for three good digits.
_QUANTILES = 1000


class Band(NamedTuple):
    """Bounds for the true curve: steps that never fall, each up to and including its point."""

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
    def remarks(self) -> tuple[str, ...]:
        """What else a description of the fit should say."""
        return ()

    @property
    def pi0(self) -> Floats:
        """The pi0 that is reported."""
        return self.pi0_estimate.value

    @property
    def shrink_weight(self) -> Floats:
        """Each family's weight on the curve of all families together."""
        return np.zeros(self.knots.n_families)

    def parts(self) -> dict[str, Any]:
        """The fields, from which to build a model that extends this one."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    # The function

    @cached_property
    def levels(self) -> Floats:
        """The isotonic fit in each block, before the cap at 1."""
        return isotonic.pseudo_labels(self.knots, self.pi0_estimate.value)

    def in_block(self, values: Floats, t: Floats, family: Ints, beyond: float) -> Floats:
        """The value of the block that holds each ``t``."""
        position = self.knots.locate(t, family)
        return seg.pick(values, position, position < self.knots.start[family + 1], beyond)

    def steps_at(self, t: Floats, family: Ints) -> Floats:
        """The family's own isotonic local FDR."""
        levels = np.minimum(self.levels, 1.0)
        if self.knots.n_families != 1:
            return self.in_block(levels, t, family, 1.0)
        levels = np.concatenate([levels, [1.0]])
        x = self.knots.x
        if len(t) < buckets.WORTHWHILE:
            return levels[x.searchsorted(t)]
        return buckets.look_up(t, x, lambda some: levels[x.searchsorted(some)])

    def at(self, t: Floats, family: Ints) -> Floats:
        """The local FDR at each ``t``. ``family`` is as long as ``t``, or of length 1."""
        return self.steps_at(t, family)

    def density_at(self, t: Floats, family: Ints) -> Floats:
        """The fitted density of the p-values."""
        level = self.in_block(self.levels, t, family, np.inf)
        return seg.ratio(self.pi0_estimate.value[family], level)

    def bounds_at(self, t: Floats, family: Ints) -> tuple[Floats, Floats]:
        """The band, stretched if need be to hold the estimate."""
        assert self.band is not None
        lower, upper = self.band.at(t, family)
        estimate = self.at(t, family)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def is_beyond(self, t: Floats, family: Ints) -> Bools:
        """Which p-values lie among a family's absent tests, of which nothing is known."""
        knots = self.knots
        return (knots.m - knots.present > 0.5)[family] & (t > knots.largest[family])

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
        x = np.where(self.is_beyond(x, family), knots.largest[family], x)
        return collect(x, family, None, knots.m).distinct()

    def mean_over(self, low: Floats, high: Floats, family: Ints) -> Floats:
        """The mean local FDR over each range (low, high]; where they are equal, its value there."""
        values = self.at(high, family)
        wide = np.flatnonzero(low < high)
        low = low[wide]
        high = high[wide]
        family = family[wide]
        corners = self.corners()
        owner = seg.group_ids(corners.start)
        first = seg.first_indices(corners.start)
        before = np.roll(corners.x, 1)
        before[first] = 0
        # Areas are kept as logarithms, since a width of 1e-300 times its local FDR would underflow.
        with np.errstate(divide="ignore", invalid="ignore"):
            pieces = np.log(self._gauss(before, corners.x, owner)) + np.log(corners.x - before)
            area = seg.scan(np.logaddexp, pieces, corners.start)

            def up_to(t: Floats) -> Floats:
                """The area from 0 to t, over the width of the range."""
                last = corners.locate(t, family) - 1
                start = corners.x_at(last, family, 0.0, 0.0)
                inside = last >= corners.start[family]
                whole = np.exp(seg.pick(area, last, inside, -np.inf) - np.log(high - low))
                return np.asarray(
                    whole + self._gauss(start, t, family) * ((t - start) / (high - low))
                )

            mean = up_to(high) - up_to(low)
        values[wide] = np.clip(mean, self.at(np.nextafter(low, 1), family), values[wide])
        return values

    def _gauss(
        self, low: Floats, high: Floats, family: Ints, reporting: Reporting = _EXACT
    ) -> Floats:
        """The mean between two corners, where a curve is constant or a power of p.

        Gauss's rule is exact for steps, and good to about six digits otherwise.
        """
        n = 1 if self.is_stepped else 6
        return gauss(lambda t: self.at(reporting.edge(t, 1), family), low, high, n)

    # What it says of a test

    def score(self, tests: Tests) -> Floats:
        return tests.known.mean_of_curve(self)

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        score = self.score(tests)
        if self.band is None:
            return {"local_fdr": score}
        lower = tests.known.mean(lambda t, family: self.bounds_at(t, family)[0])
        upper = tests.known.mean(lambda t, family: self.bounds_at(t, family)[1])
        return {
            "local_fdr": score,
            "local_fdr_lower": np.minimum(lower, score),
            "local_fdr_upper": np.maximum(upper, score),
        }

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(self, band=uncertainty.band())

    def for_new_tests(self, fit: Fit) -> Self:
        if fit.tests is None or not isinstance(known := fit.tests.known, Imputed):
            return self
        return replace(self, imputed=(known.imputation.bounds, known.mean_by_bound(self.at)))

    def predict(self, tests: Tests) -> Floats:
        """The score of new tests. A bound gets what it got in the fit, whatever lies beside it."""
        score = self.score(replace(tests, censoring=None))
        if (censored := tests.known.censored) is None:
            return score
        seen: dict[tuple[int, float, bool], float] = {}
        if self.imputed is not None:
            seen = dict(zip(zip(*self.imputed[0], strict=True), self.imputed[1], strict=True))
        bounds, which = tests.bounds
        means = [
            seen[key] if key in seen else self._mean_by_density(key[1], high, key[0])
            for key, high in zip(
                zip(*bounds, strict=True), bounds.high(tests.reporting), strict=True
            )
        ]
        score[censored] = np.array(means)[which]
        return score

    def _mean_by_density(self, low: float, high: float, family: int) -> float:
        """The mean local FDR in a range, under one family's fitted distribution of p."""
        knots = self.knots.families(family, family + 1)
        share = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        t = low + share * (high - low)
        if knots.largest[0] > low:
            x = np.append(0, knots.x)
            rank = np.append(0, knots.ranks())
            first, last = np.interp([low, high], x, rank)
            t = np.interp(first + share * (last - first), rank, x)
        return float(self.at(t, np.array([family])).mean())

    def unseen(self, tests: Tests) -> tuple[int, Ints] | None:
        """A covariate with values that the fit has not seen, and one family's tests with them."""
        return None

    def spread(self, tests: Tests | None, most: int) -> list[Floats | None]:
        """Per family, if its tests have curves of their own: p, and three quantiles of those."""
        return [None] * self.knots.n_families

    # How it is judged on tests that were held out

    def integral(self, tests: Tests) -> Floats:
        reporting = tests.reporting
        n = self.knots.n_families
        corners = self.corners()
        step = reporting.rounding_width
        lattice = np.arange(0, 1, step) if step >= _FINEST_LATTICE else np.zeros(0)
        shared = np.append(reporting.edge(lattice, 1), 1.0)
        x = np.append(corners.x, np.tile(shared, n))
        family = np.append(seg.group_ids(corners.start), np.arange(n).repeat(len(shared)))
        ends = collect(x, family, None, self.knots.m).distinct()
        family = seg.group_ids(ends.start)
        width = seg.differences(ends.x, seg.first_indices(ends.start))
        areas = self._gauss(ends.x - width, ends.x, family, reporting) * width
        return seg.sums(family, areas, n)[tests.codes]

    def mean_square(self, tests: Tests) -> Floats:
        """The square of each test's score; for a bound, its mean over the interval."""
        square = self.score(tests) ** 2
        if (censored := tests.known.censored) is None:
            return square
        return np.where(censored, tests.known.mean(lambda t, g: self.at(t, g) ** 2), square)

    def q_values_of(self, held: Tests, fit: Fit) -> Floats:
        """The q-value of the fit's first test that ranks at or after each new one."""
        return held.known.mean(isotonic.q_value_function(fit.reweighted, fit.pi0))

    def pi0_for_labels(self, fit: Fit) -> Pi0Estimate:
        """The share of nulls that the labels of the fit's own tests are to have."""
        return self.pi0_estimate

    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats, Floats]:
        """A label for each held-out test, with a mean of ``pi0``; and the errors in those.

        The errors are what each test adds to the variance of the sum of the labels up to its score,
        and each family's relative error.

        Only a model that reads more of a test than its p-value needs this: pseudo-labels judge the
        others. ``weight`` is the number of tests that each stands for.
        """
        raise NotImplementedError

    # What it says of a family

    def pi0_influence(self, tests: Tests) -> Floats:
        """Each test's share of the upper tail, from which pi0 is read; 0 if pi0 was given."""
        member = in_tail(tests)
        share = member / np.maximum(tests.sums(member), 1)[tests.codes]
        return np.asarray(share * (self.pi0_estimate.error > 0)[tests.codes])

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        return summary.count(self, self.score(listed.tests), listed, levels)

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
        return summary.columns(self, totals, levels, uncertainty)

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


@dataclass(frozen=True)
class Isotonic(Method):
    """The paper's step function. It is the method unless the options choose another."""

    example: ClassVar[Mapping[str, object]] = {}

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return so_far

    def curve(self, fit: Fit) -> Curve:
        return Curve(isotonic.knots(fit.reweighted), fit.tail_estimate)

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: None) -> Curve:
        n = n_families
        stored = document["curves"]
        points = load_points(stored, n)
        rank = numbers(stored["rank"], len(points.x), "rank")
        knots = Sample(points.x, points.start, numbers(stored["m"], n, "m", 1e30), rank)
        require(np.all(knots.weights() > 0) and np.all(knots.present < knots.m + 0.5), "rank")
        pi0 = numbers(stored["pi0"], n, "pi0", 1)
        require(pi0 > 0, "pi0")
        is_fallback = np.array([error is None for error in stored["pi0_error"]], dtype=bool)
        error = numbers([error or 0 for error in stored["pi0_error"]], n, "pi0_error")
        curve = Curve(
            knots,
            Pi0Estimate(pi0, np.where(is_fallback, np.inf, error), is_fallback),
            _load_band(document["band"], n),
            _load_imputed(document["bounds"], n),
        )
        require(ascends(curve.levels, knots.start) | (np.diff(curve.levels) == 0), "curve")
        return curve


def _load_band(stored: Json, n_families: int) -> Band | None:
    if stored is None:
        return None
    points = load_points(stored, n_families)
    lower, upper = (numbers(stored[end], len(points.x), "band", 1) for end in ("lower", "upper"))
    require(lower <= upper, "band")
    return Band(points, lower, upper)


def _load_imputed(stored: Json, n_families: int) -> tuple[Bounds, Floats] | None:
    if stored is None:
        return None
    family, low, values = (
        numbers(stored[name], len(stored["is_below"]), "bounds", most)
        for name, most in (("family", n_families - 1), ("low", 1), ("local_fdr", 1 + 1e-9))
    )
    return Bounds(family.astype(np.intp), low, np.array(stored["is_below"], bool)), values
