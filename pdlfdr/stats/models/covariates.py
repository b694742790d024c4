"""The local FDR given p and covariates: the smooth method, with a regression for each family.

Pseudo-labels cannot judge a score g(p, x). But null p-values are uniform at every x, and
1{p > λ} / (1 − λ) has about the mean of the hidden label. So the number of nulls with a score of at
most s is estimated by

    N(s) = Σ 1{p > λ} / (1 − λ) · ∫ 1{g(u, x) ≤ s} du

over the held-out tests. A test's label is the rise of N from the next smaller score to its own.
Without covariates N(s) is m π0 p, and these are the paper's pseudo-labels.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Ends, gauss
from pdlfdr.stats.arrays.sample import list_means, order
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates import parts
from pdlfdr.stats.covariates.cells import Cells, Cuts
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.covariates.scoring import Solution
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.estimation.pi0 import Pi0Estimate, in_tail
from pdlfdr.stats.models import stored_regression as storage
from pdlfdr.stats.models import summary
from pdlfdr.stats.models.base import Fit, Levels, Listed, Method, Table, Totals
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.mixture import Mixture, Smooth, as_curve, fit_densities
from pdlfdr.stats.models.stored import Json, require

if TYPE_CHECKING:
    from pdlfdr.stats.models.uncertainty import Uncertainty

# N is computed from at most so many tests, which leaves it a relative error of about 1%.
_MOST_TESTS = 8192
# It is computed at these scores, which are finest where discoveries are made.
_LEVELS = np.r_[np.geomspace(1e-9, 0.1, 33), np.arange(2, 10) / 10, 1 - 1e-9]
# It is also computed at so many quantiles of the scores that occur: the percentiles.
_QUANTILES = 100
# It allows for so many of the commonest bounds at which p-values are censored. A round figure.
_MOST_BOUNDS = 5
# These were chosen for the coverage on TUNED_ON in tests/benchmarks/covariates.py.
_N_DRAWS = 12  # from the posterior of the covariates' effects
_OF_BAND = 0.6  # the share of the isotonic band's margin that the smooth pooled curve needs
_OF_PI0 = 0.6  # and that of the margin of Storey's pi0
_FOR_BIAS = 1.8  # the draws' margin is widened so many times, for the bias of smoothing
_WEAK = 0.05  # added to the chance of an effect in the odds, since so many may be too weak to see
_MOST_FOR_MEAN = 2000  # the tests of a family over which a draw's mean share of nulls is taken


class Doubt(NamedTuple):
    """What the intervals rest on. Margins are on the scale of log odds, and add in quadrature."""

    z: float
    draws: tuple[tuple[Regression | None, ...], ...]  # from the posterior: draw x family
    pi0_margins: Floats  # down and up, for each family

    def around(self, value: Floats, drawn: Iterable[Floats], *margins: Floats) -> Floats:
        """The lower and upper bounds of some probabilities, given their values in each draw."""
        centre = _log_odds(value)
        squares = sum((_log_odds(one) - centre) ** 2 for one in drawn)
        margin = np.sqrt(
            (_FOR_BIAS * self.z) ** 2 * squares / len(self.draws) + sum(one**2 for one in margins)
        )
        exponent = np.minimum([[1], [-1]] * margin - centre, 700)
        lower, upper = np.minimum((1 + _WEAK) / (1 + np.exp(exponent)), 1)
        return np.array([np.minimum(lower, value), np.maximum(upper, value)])


def _log_odds(share: Floats) -> Floats:
    return np.asarray(np.log(np.maximum(share, 1e-300) / (1 + _WEAK - share)))


@dataclass(frozen=True, kw_only=True)
class Regressions(Mixture):
    """``at`` is the curve of all a family's tests together, and ``score`` uses the covariates."""

    by_family: tuple[Regression | None, ...]  # None for a family without tests
    solutions: tuple[Solution | None, ...] = ()  # how they were fitted, until the data are let go
    doubt: Doubt | None = None

    def _each(self, tests: Tests) -> Iterator[tuple[Regression, Ints, Floats]]:
        """Each regression that has some of these tests, with their positions and covariates."""
        assert tests.covariates is not None
        positions = np.arange(len(tests.x))
        for regression, rows in zip(self.by_family, tests.by_family(), strict=True):
            if regression is not None and len(positions[rows]):
                yield regression, positions[rows], tests.covariates.values[rows]

    def score(self, tests: Tests) -> Floats:
        score = np.ones(len(tests.x))
        low, high, censored = tests.known.ends()
        for regression, rows, x in self._each(tests):
            score[rows] = regression.at(x, high[rows])
            if low is high or not (is_range := low[rows] < high[rows]).any():
                continue
            wide = rows[is_range]
            score[wide] = regression.over(x[is_range], low[wide], high[wide], censored[wide])
        return score

    def prior_null(self, tests: Tests) -> Floats:
        """The share of nulls among the tests with each one's covariates."""
        share = np.ones(len(tests.x))
        for regression, rows, x in self._each(tests):
            share[rows] = regression.prior_null(x)
        return share

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        functions = {"local_fdr": Regressions.score, "prior_null": Regressions.prior_null}
        columns = {}
        for name in functions.keys() & names:
            columns[name] = functions[name](self, tests)
            if self.doubt is None:
                continue
            margins = [self.doubt.pi0_margins[:, tests.codes]]
            if name == "local_fdr":
                margins.append(self._curve_margins(tests.known.ends().high, tests.codes))
            drawn = (
                functions[name](replace(self, by_family=own), tests) for own in self.doubt.draws
            )
            bounds = self.doubt.around(columns[name], drawn, *margins)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = bounds
        return columns

    def at_covariates(self, family: int, x: Floats) -> tuple[Floats, Floats]:
        """For each row of x: its share of nulls, and its curve at the regression's nodes.

        Each has a first axis for the estimate, and then for any lower and upper bounds.
        """
        own = self.by_family[family]
        assert own is not None
        share = own.prior_null(x)
        curves = own.on_nodes(x)
        if (doubt := self.doubt) is None:
            return share[None], curves[None]
        draws = [one for draw in doubt.draws if (one := draw[family]) is not None]
        of_pi0 = doubt.pi0_margins[:, family, None]
        of_curve = np.tile(self._curve_margins(own.nodes, np.full(len(own.nodes), family)), len(x))
        shares = doubt.around(share, (one.prior_null(x) for one in draws), of_pi0)
        drawn = (one.on_nodes(x).ravel() for one in draws)
        bounds = doubt.around(curves.ravel(), drawn, of_pi0, of_curve).reshape(2, *curves.shape)
        return np.vstack([share, shares]), np.vstack([curves[None], bounds])

    def _curve_margins(self, t: Floats, family: Ints) -> Floats:
        """How far the pooled curve may be off at each p-value, down and up, on the log scale."""
        lower, upper = self.bounds_at(t, family)
        pooled = np.maximum(self.at(t, family), 1e-300)
        ratios = np.array([pooled / np.maximum(lower, 1e-300), np.maximum(upper, pooled) / pooled])
        return np.asarray(_OF_BAND * np.log(ratios).clip(0, 50))

    def _doubt(self, uncertainty: Uncertainty) -> Doubt:
        by_family = [
            [None] * _N_DRAWS if one is None else one.draws(_N_DRAWS) for one in self.solutions
        ]
        pi0 = self.pi0
        lower, upper = uncertainty.pi0_bounds()
        # Where few effects are real, pi0's error is as large as their share, but not in log odds.
        margins = np.array([pi0 - lower, np.maximum(upper - pi0, uncertainty.pi0_margin)]).clip(0)
        scale = np.maximum(pi0 * (1 - pi0), margins.max(axis=0) / 2 + 1e-9)
        draws = tuple(zip(*by_family, strict=True))
        return Doubt(critical_z(uncertainty.level), draws, _OF_PI0 * margins / scale)

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        return replace(super().with_bounds(uncertainty), doubt=self._doubt(uncertainty))

    def for_new_tests(self, fit: Fit) -> Self:
        return replace(self, solutions=())

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        every = [self, *later]

        def in_order(
            by_part: Iterable[Sequence[Regression | None]],
        ) -> tuple[Regression | None, ...]:
            regressions = [one for own in by_part for one in own]
            return tuple(regressions[g] for g in order)

        doubt = self.doubt
        if doubt is not None:
            doubts = [part.doubt for part in every if part.doubt is not None]
            draws = tuple(
                in_order(own.draws[k] for own in doubts if own.draws) for k in range(_N_DRAWS)
            )
            doubt = Doubt(doubt.z, draws, np.hstack([own.pi0_margins for own in doubts])[:, order])
        by_family = in_order(part.by_family for part in every)
        return replace(super().joined(later, order), by_family=by_family, doubt=doubt)

    def predict(self, tests: Tests) -> Floats:
        return self.score(tests)

    def unseen(self, tests: Tests) -> tuple[int, Ints] | None:
        for regression, rows, x in self._each(tests):
            for j, term in enumerate(regression.terms):
                if len(unseen := rows[~term.level_of(x[:, j])[1]]):
                    return j, unseen
        return None

    def spread(self, tests: Tests | None, most: int) -> list[Floats | None]:
        assert tests is not None
        spreads = super().spread(tests, most)
        for regression, rows, x in self._each(tests):
            p = regression.nodes * tests.reporting.truncation
            curves = regression.on_nodes(x[:: len(x) // most + 1])
            quantiles = np.quantile(curves, [0.05, 0.5, 0.95], axis=0)
            spreads[tests.codes[rows[0]]] = np.vstack([p, quantiles])
        return spreads

    def integral(self, tests: Tests) -> Floats:
        area = np.ones(len(tests.x))
        for regression, rows, x in self._each(tests):
            area[rows] = regression.integral(x, tests.known)
        return area

    def mean_square(self, tests: Tests) -> Floats:
        return self.score(tests) ** 2

    def q_values_of(self, held: Tests, fit: Fit) -> Floats:
        tests = fit.tests
        assert tests is not None
        score = self.score(tests)
        index, ordered = order(score, tests.codes, tests.n_families)
        weight = tests.weights(fit.selection_ratio)
        q_value = list_means(score, tests.codes, tests.n_families, weight)[index]
        start = seg.starts(tests.counts.astype(np.intp))
        place = seg.search(ordered, start, self.score(held), held.codes, "left")
        place = np.minimum(place, start[held.codes + 1] - 1)
        return seg.pick(q_value, place, place >= start[held.codes], 1.0)

    def pi0_for_labels(self, fit: Fit) -> Pi0Estimate:
        return fit.tail_estimate

    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats, Floats]:
        """The labels of the module's formula, which have a mean of ``pi0``.

        The error is, per family, the mean relative error of N within a tenth of the scores' range.
        ``weight`` is the number of tests that each stands for.
        """
        score = self.score(held)
        label = np.ones(len(score))
        variance = np.zeros(len(score))
        error = np.zeros(held.n_families)
        tail = in_tail(held) * weight
        low, high, censored = held.known.ends()
        for regression, rows, x in self._each(held):
            family = held.codes[rows[0]]
            as_null = tail[rows] if tail[rows].any() else weight[rows]
            used = np.flatnonzero(as_null)[:: np.count_nonzero(as_null) // _MOST_TESTS + 1]
            values, which = np.unique(score[rows], return_inverse=True)
            levels = np.union1d(_LEVELS, values[:: len(values) // _QUANTILES + 1])
            levels = levels[(levels > 0) & (levels < 1)]
            curves, nodes = _as_reported(
                regression, x[used], Ends(low[rows], high[rows], censored[rows])
            )
            lengths = [held.known.null_share_up_to(levels, one, nodes) for one in curves]
            nulls = np.array(lengths) * as_null[used, None]
            shares = nulls.sum(axis=0) / as_null[used].sum()
            below = np.interp(values, [0, *levels, 1], [0, *shares, 1])
            rise = pi0[family] * weight[rows].sum() * np.diff(below, prepend=0)
            label[rows] = (rise / np.bincount(which, weight[rows]))[which]
            scale = pi0[family] * weight[rows].sum() / as_null[used].sum()
            squares = np.interp(values, [0, *levels], [0, *(nulls**2).sum(axis=0)]) * scale**2
            variance[rows] = (np.diff(squares, prepend=0) / np.bincount(which))[which]
            tenths = levels.searchsorted(np.arange(1, 10) / 10 - 1e-9)
            by_tenth = np.diff(nulls[:, tenths], prepend=0)
            error[family] = np.sqrt((by_tenth**2).sum(axis=0)).sum() / max(by_tenth.sum(), 1e-300)
        return label, variance, error

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        tests = listed.tests
        score = self.score(tests)
        prior = self.prior_null(tests)
        level = np.full(len(prior), tests.reporting.limit(levels.significance))
        at_level = self.score(replace(tests, x=level, lower=None, censoring=None))
        terms: dict[str, Floats | Bools] = {
            "run": np.ones(len(prior)),
            "nulls": prior,
            "run_significant": listed.significant,
            "nulls_significant": score * listed.significant,
            "density_at_level": prior / np.maximum(at_level, 1e-300),
        }
        weight = tests.weights(listed.ratio)
        sums = {name: tests.sums(v if weight is None else v * weight) for name, v in terms.items()}
        counted = summary.count(self, score, listed, levels)
        return replace(counted, sums={**counted.sums, **sums})

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> Table:
        """The estimates are means over the tests.

        Each has the pooled curve's relative margins, and pi0 also that of the covariates' effects.
        """
        pooled = super().summary(totals, levels, uncertainty)
        sums = totals.sums
        at_level = seg.ratio(sums["nulls"], sums["density_at_level"])
        unknown = np.isnan(pooled["local_fdr_at_significance"])
        estimates = {
            "pi0": seg.ratio(sums["nulls"], sums["run"]),
            "fdr_significant": seg.ratio(sums["nulls_significant"], sums["run_significant"]),
            "local_fdr_at_significance": np.where(unknown, np.nan, at_level),
        }
        own = {"pi0": self._pi0_margin(uncertainty)}
        table = pooled | estimates | {"p_threshold": np.full(len(at_level), np.nan)}
        for name, value in estimates.items():
            for end, side in (("lower", -1), ("upper", 1)):
                if (bound := pooled.get(f"{name}_{end}")) is not None:
                    margin = (
                        np.abs(seg.ratio(bound.astype(float), pooled[name].astype(float)) - 1)
                        * value
                    )
                    if side > 0:  # the pooled bound may have been capped at 1
                        margin = np.where(
                            bound < 1, margin, np.maximum(margin, uncertainty.pi0_margin)
                        )
                    margin = np.hypot(margin, own.get(name, 0))
                    table[f"{name}_{end}"] = np.clip(value + side * margin, 0, 1)
        return table

    def _pi0_margin(self, uncertainty: Uncertainty) -> Floats:
        """The part of pi0's margin that comes from the covariates' effects."""
        assert uncertainty.fit.tests is not None
        doubt = self.doubt or self._doubt(uncertainty)
        margin = np.zeros(len(self.by_family))
        for regression, rows, x in self._each(uncertainty.fit.tests):
            g = uncertainty.fit.tests.codes[rows[0]]
            # Sorted, so that the order of the rows changes nothing.
            x = x[np.lexsort(x.T)[:: len(x) // _MOST_FOR_MEAN + 1]]
            means = [own.prior_null(x).mean() for draw in doubt.draws if (own := draw[g])]
            margin[g] = doubt.z * np.sqrt(np.mean((means - regression.prior_null(x).mean()) ** 2))
        return margin

    def stored(self) -> dict[str, Json]:
        models = [None if one is None else storage.dump(one) for one in self.by_family]
        return super().stored() | {"covariates": {"models": models}}


def _as_reported(regression: Regression, x: Floats, ends: Ends) -> tuple[Floats, Floats]:
    """The score that each row of covariates would get at each p-value, and those p-values.

    A censored test has one score for its whole range. So for each common range from 0, the curves
    are flat over it in the same share of the rows as that of the tests within it that are censored.
    """
    nodes = regression.nodes
    curves = regression.on_nodes(x)
    from_zero = ends.censored & (ends.low <= 0) & (ends.high < 1)
    bounds, count = np.unique(ends.high[from_zero], return_counts=True)
    common = np.sort(np.argsort(-count, kind="stable")[:_MOST_BOUNDS])
    lot = np.arange(len(x)) * (5**0.5 - 1) / 2 % 1
    for bound, n in zip(bounds[common], count[common], strict=True):
        rows = lot < n / np.count_nonzero(ends.high <= bound)
        high = np.full(rows.sum(), bound)
        flat = regression.over(x[rows], high * 0, high, high > 0)
        curves[np.ix_(rows, nodes <= bound * (1 + 1e-9))] = flat[:, None]
        lot = (lot + 2**-0.5) % 1
    return np.maximum.accumulate(curves, axis=1), nodes


def _held_share(pooled: Mixture, edges: Floats, family: int) -> Floats:
    """The factor by which the band changes the probability of each bin."""
    free = replace(pooled, reach=pooled.reach + np.inf)
    held, plain = (
        gauss(partial(curve.density_at, family=np.array([family])), edges[:-1], edges[1:], 4)
        for curve in (pooled, free)
    )
    return held / plain


@dataclass(frozen=True)
class WithCovariates(Smooth):
    example: ClassVar[Mapping[str, object]] = {"covariates": "x"}
    column_names = (*Smooth.column_names, "prior_null")
    running_means: ClassVar[Mapping[str, str]] = {"q_value": "local_fdr"}
    option = "covariates"
    lacks = ("method",)
    uses_clusters = True
    bounded = ("local_fdr", "prior_null")
    refuses: ClassVar[Mapping[str, str]] = {
        "shrink": "to let groups borrow strength, pass the group as a covariate in place of by=",
        "pi0": "the share of nulls then varies with the covariates, and is fitted with them",
        "n_tests": "the covariates of the absent tests are unknown",
    }
    n_passes = 3

    @property
    def of_p_alone(self) -> Method:
        return Smooth()

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return so_far if options["covariates"] is None else cls()

    def counter(self, fit: Fit) -> Callable[[Tests], Cuts]:
        assert fit.tests is not None
        return Cuts.of(fit_densities(fit).edges, fit.tests, fit.observed.present).first_pass

    def curve(self, fit: Fit) -> Regressions:
        assert fit.tests is not None
        cells = fit.counts if isinstance(fit.counts, Cells) else None
        tests = fit.tests if cells is None else cells.tests
        assert tests.covariates is not None
        densities = fit_densities(fit)
        pooled = as_curve(fit, densities)
        ends = tests.known.ends()
        covariates = tests.covariates
        above = densities.edges[1:] > fit.reporting.selection_threshold

        def solve(g: int, rows: Ints | slice) -> Solution:
            nodes = pooled.nodes if fit.reporting.decimals is not None else pooled.nodes_of(g)
            density = pooled.density_at(nodes, np.array([g]))
            probability = densities.probability[g]
            if np.isfinite(pooled.reach[g]):
                probability = probability * _held_share(pooled, densities.edges, g)
            smooth_fit = parts.SmoothFit(
                pooled.pi0[g],
                nodes,
                np.maximum(density, pooled.pi0[g]),
                densities.edges,
                probability,
                np.where(above, 1 / fit.selection_ratio[g], 1),
            )
            high = ends.high[rows]
            own = Ends(high if tests.known.is_point else ends.low[rows], high, ends.censored[rows])
            if tests.is_bound is not None and tests.is_bound[rows].any():
                own = parts.without_house_style(own, tests.is_bound[rows], fit.reporting.truncation)
            cluster = None
            if tests.clusters is not None:
                cluster = np.unique(tests.clusters[rows], return_inverse=True)[1]
            count = None if cells is None else cells.count[rows]
            cuts = {} if cells is None else cells.lattice.bins
            bins = [cuts.get((g, j)) for j in range(len(covariates.is_category))]
            return Solution(smooth_fit, own, covariates.take(rows), cluster, count, bins)

        solutions = tuple(
            solve(g, rows) if tests.counts[g] else None for g, rows in enumerate(tests.by_family())
        )
        by_family = tuple(None if one is None else one.regression for one in solutions)
        return Regressions(**pooled.parts(), by_family=by_family, solutions=solutions)

    def null_share(self, fit: Fit) -> Floats:
        tests = fit.tests
        assert tests is not None
        prior = fit.model.columns(tests, ["prior_null"])["prior_null"]
        weight = tests.weights(fit.selection_ratio)
        nulls = tests.sums(prior if weight is None else prior * weight)
        return seg.ratio(nulls, tests.sums(weight))

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        if (stored := document["covariates"]) is None:
            return so_far
        require(type(so_far) is Mixture and len(stored["models"]) == n_families, "covariates")
        fields = so_far.parts()
        by_family = tuple(
            None if one is None else storage.load(one, stored["n_categories"], fields["nodes"])
            for one in stored["models"]
        )
        return Regressions(**fields, by_family=by_family)
