"""The local FDR given p and covariates: the smooth method, with a regression for each family.

Pseudo-labels cannot judge a score g(p, x). But null p-values are uniform at every x, and
1{p > λ} / (1 − λ) has about the mean of the hidden label. So the number of nulls with a score of at
most s is estimated by

    N(s) = Σ 1{p > λ} / (1 − λ) · ∫ 1{g(u, x) ≤ s} du

over the held-out tests. A test's label is the rise of N from the next smaller score to its own.
Without covariates N(s) is m π0 p, and these are the paper's pseudo-labels.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import list_means, order
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates import scoring
from pdlfdr.stats.covariates.regression import N_FUNCTIONS, Regression, Term
from pdlfdr.stats.estimation.pi0 import Pi0Estimate, in_tail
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
# The arrays of a regression that are stored as they are.
_ARRAYS = ("intercepts", "pooled", "strength", "tests_per_row", "density")


@dataclass(frozen=True, kw_only=True)
class Regressions(Mixture):
    """``at`` is the curve of all a family's tests together, and ``score`` uses the covariates."""

    by_family: tuple[Regression | None, ...]  # None for a family without tests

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
            is_range = low[rows] < high[rows]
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
        functions = {"local_fdr": self.score, "prior_null": self.prior_null}
        return {name: function(tests) for name, function in functions.items() if name in names}

    def for_new_tests(self, fit: Fit) -> Self:
        return self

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
        p = self.nodes * tests.reporting.truncation
        for regression, rows, x in self._each(tests):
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

    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats]:
        """The labels of the module's formula, which have a mean of ``pi0``.

        The error is, per family, the mean relative error of N within a tenth of the scores' range.
        ``weight`` is the number of tests that each stands for.
        """
        score = self.score(held)
        label = np.ones(len(score))
        error = np.zeros(held.n_families)
        tail = in_tail(held) * weight
        for regression, rows, x in self._each(held):
            family = held.codes[rows[0]]
            as_null = tail[rows] if tail[rows].any() else weight[rows]
            used = np.flatnonzero(as_null)[:: np.count_nonzero(as_null) // _MOST_TESTS + 1]
            values, which = np.unique(score[rows], return_inverse=True)
            levels = np.union1d(_LEVELS, values[:: len(values) // _QUANTILES + 1])
            levels = levels[(levels > 0) & (levels < 1)]
            curves = regression.on_nodes(x[used])
            lengths = [held.known.null_share_up_to(levels, one, self.nodes) for one in curves]
            nulls = np.array(lengths) * as_null[used, None]
            shares = nulls.sum(axis=0) / as_null[used].sum()
            below = np.interp(values, [0, *levels, 1], [0, *shares, 1])
            rise = pi0[family] * weight[rows].sum() * np.diff(below, prepend=0)
            label[rows] = (rise / np.bincount(which, weight[rows]))[which]
            tenths = levels.searchsorted(np.arange(1, 10) / 10 - 1e-9)
            by_tenth = np.diff(nulls[:, tenths], prepend=0)
            error[family] = np.sqrt((by_tenth**2).sum(axis=0)).sum() / max(by_tenth.sum(), 1e-300)
        return label, error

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
        """That of the pooled curve, with its estimates replaced by means over the tests."""
        table = super().summary(totals, levels, uncertainty)
        sums = totals.sums
        pi0 = seg.ratio(sums["nulls"], sums["run"])
        at_level = seg.ratio(sums["nulls"], sums["density_at_level"])
        unknown = np.isnan(table["local_fdr_at_significance"])
        return table | {
            "pi0": pi0,
            "pi0_lower": np.minimum(table["pi0_lower"], pi0),
            "pi0_upper": np.maximum(table["pi0_upper"], pi0),
            "p_threshold": np.full(len(pi0), np.nan),
            "fdr_significant": seg.ratio(sums["nulls_significant"], sums["run_significant"]),
            "local_fdr_at_significance": np.where(unknown, np.nan, at_level),
        }

    def stored(self) -> dict[str, Json]:
        models = [None if one is None else _dump(one) for one in self.by_family]
        return super().stored() | {"covariates": {"models": models}}


@dataclass(frozen=True)
class WithCovariates(Smooth):
    example: ClassVar[Mapping[str, object]] = {"covariates": "x"}
    column_names = (*Smooth.column_names, "prior_null")
    running_means: ClassVar[Mapping[str, str]] = {"q_value": "local_fdr"}
    option = "covariates"
    lacks = ("method",)
    refuses: ClassVar[Mapping[str, str]] = {
        "shrink": "to let groups borrow strength, pass the group as a covariate in place of by=",
        "pi0": "the share of nulls then varies with the covariates, and is fitted with them",
        "n_tests": "the covariates of the absent tests are unknown",
        "confidence": "the bounds come from the tests next in p, whose covariates differ, so they "
        "would not cover. Check the fit with reliability(), or get intervals for groups with by=",
    }
    needs_rows = (
        "covariates=",
        "fit on .sample(frac=...).compute(), and apply that lazily with Calibrator.predict",
    )

    @property
    def of_p_alone(self) -> Method:
        return Smooth()

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        return so_far if options["covariates"] is None else cls()

    def curve(self, fit: Fit) -> Regressions:
        tests = fit.tests
        assert tests is not None
        assert tests.covariates is not None
        densities = fit_densities(fit)
        pooled = as_curve(fit, densities)
        low, high, censored = tests.known.ends()
        x, is_category = tests.covariates
        above = densities.edges[1:] > fit.reporting.selection_threshold

        def regression(g: int, rows: Ints | slice) -> Regression:
            smooth_fit = scoring.SmoothFit(
                pooled.pi0[g],
                densities.nodes,
                np.maximum(densities.density[g], pooled.pi0[g]),
                densities.edges,
                densities.probability[g],
                np.where(above, 1 / fit.selection_ratio[g], 1),
            )
            lower = None if tests.known.is_point else low[rows]
            return scoring.fit(smooth_fit, lower, high[rows], censored[rows], x[rows], is_category)

        by_family = tuple(
            regression(g, rows) if tests.counts[g] else None
            for g, rows in enumerate(tests.by_family())
        )
        return Regressions(**pooled.parts(), by_family=by_family)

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
        parts = so_far.parts()
        by_family = tuple(
            None if one is None else _load(one, stored["is_category"], parts["nodes"])
            for one in stored["models"]
        )
        return Regressions(**parts, by_family=by_family)


def _dump(regression: Regression) -> Json:
    arrays = {name: getattr(regression, name).tolist() for name in _ARRAYS}
    terms = [[t.levels.tolist(), t.has_missing, t.effects.tolist()] for t in regression.terms]
    return arrays | {"terms": terms}


def _array(values: Json, *shape: int, least: float = -1e300) -> Floats:
    array = np.array(values, dtype=float)
    require(array.shape == shape, "model of the covariates")
    require(np.isfinite(array) & (array >= least), "model of the covariates")
    return array


def _load(stored: Json, is_category: Collection[bool], nodes: Floats) -> Regression:
    terms = []
    for kind, (levels, missing, effects) in zip(is_category, stored["terms"], strict=True):
        levels = _array(levels, len(levels))
        require(np.diff(levels) > 0, "levels of a covariate")
        effects = _array(effects, N_FUNCTIONS, len(levels) + 1)
        terms.append(Term(kind, levels, bool(missing), effects))
    n_parts = len(stored["pooled"])
    return Regression(
        tuple(terms),
        _array(stored["intercepts"], N_FUNCTIONS),
        _array(stored["pooled"], n_parts, least=1e-310),
        _array(stored["strength"], n_parts - 1),
        _array(stored["tests_per_row"], n_parts, least=0),
        _array(stored["density"], n_parts, len(nodes), least=0),
        nodes,
    )
