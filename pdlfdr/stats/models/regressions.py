"""The curve of the method with covariates: a regression for each family."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.knowledge import Ends
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.covariates.intervals import Posterior
from pdlfdr.stats.covariates.labels import held_out_labels
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models import stored_regression as storage
from pdlfdr.stats.models import summary
from pdlfdr.stats.models.curves import CurvePerTest, bounds_at
from pdlfdr.stats.models.mixture import Mixture
from pdlfdr.stats.models.model import Levels, Listed, SummaryColumns, Totals
from pdlfdr.stats.models.stored import Json
from pdlfdr.stats.models.uncertainty import Uncertainty


@dataclass(frozen=True, kw_only=True)
class Regressions(Mixture, CurvePerTest):
    """``at`` is the curve of all a family's tests together, and ``score`` uses the covariates."""

    by_family: tuple[Regression | None, ...]  # A family without tests has None.
    # These are empty in a model that was loaded from storage.
    posteriors: tuple[Posterior | None, ...] = ()
    # These are set if intervals were asked for. ``z`` is the normal quantile. ``pi0_margins`` has
    # shape (2, n_families), and holds the distances from pi0 to its lower and upper bounds.
    z: float | None = None
    pi0_margins: Floats | None = None

    def _each(self, tests: Tests) -> Iterator[tuple[Regression, Ints, Floats]]:
        """Yield each family's regression, and the positions and covariates of its tests."""
        assert tests.covariates is not None
        positions = np.arange(len(tests.x))
        for regression, rows in zip(self.by_family, tests.by_family(), strict=True):
            if regression is not None and len(positions[rows]):
                yield regression, positions[rows], tests.covariates.values[rows]

    def score(self, tests: Tests) -> Floats:
        score = np.ones(len(tests.x))
        ends = tests.known.ends()
        for regression, rows, x in self._each(tests):
            score[rows] = regression.score(x, ends, rows)
        return score

    def prior_null(self, tests: Tests) -> Floats:
        """Return, for each test, the share of nulls among tests with the same covariates."""
        share = np.ones(len(tests.x))
        for regression, rows, x in self._each(tests):
            share[rows] = regression.prior_null(x)
        return share

    def columns(self, tests: Tests, names: Collection[str]) -> dict[str, Floats]:
        """Return "local_fdr" and "prior_null" if named, with bounds if intervals were asked for."""
        columns = {}
        if "local_fdr" in names:
            columns["local_fdr"] = self.score(tests)
        if "prior_null" in names:
            columns["prior_null"] = self.prior_null(tests)
        if self.z is None:
            return columns
        ends = tests.known.ends()
        for name in list(columns):
            bounds = np.ones((2, len(tests.x)))
            for _, rows, x in self._each(tests):
                family = tests.codes[rows[0]]
                if name == "local_fdr":
                    bounds[:, rows] = self._local_fdr_bounds(family, x, ends, rows)
                else:
                    bounds[:, rows] = self._prior_null_bounds(family, x)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = bounds
        return columns

    def at_covariates(self, family: int, x: Floats) -> tuple[Floats, Floats]:
        """Return, for each row of x, the share of nulls and the curve at the regression's nodes.

        The shapes are (k, n_rows) and (k, n_rows, n_nodes). The first axis holds the estimate, and
        then its lower and upper bounds if intervals were asked for.
        """
        regression = self.by_family[family]
        assert regression is not None
        share = regression.prior_null(x)
        curves = regression.on_nodes(x)
        if self.z is None:
            return share[None], curves[None]
        p = np.tile(regression.nodes, len(x))
        at_nodes = x.repeat(len(regression.nodes), axis=0)
        bounds = self._local_fdr_bounds(family, at_nodes, Ends(p, p, p < 0), np.arange(len(p)))
        return (
            np.vstack([share, self._prior_null_bounds(family, x)]),
            np.vstack([curves[None], bounds.reshape(2, *curves.shape)]),
        )

    def _local_fdr_bounds(self, family: int, x: Floats, ends: Ends, rows: Ints) -> Floats:
        """Return the lower and upper bounds of the local FDR, with shape (2, len(rows)).

        A test's local FDR is the curve without covariates times a factor. So that curve's margins,
        on the log scale, are combined with the uncertainty of the regression.
        """
        posterior = self.posteriors[family]
        assert posterior is not None
        assert self.z is not None
        p, families = ends.high[rows], np.full(len(rows), family)
        pooled = np.maximum([self.at(p, families), *bounds_at(self, p, families)], 1e-300)
        margins = np.abs(np.log(pooled[1:] / pooled[0]))
        return posterior.bounds(lambda model: model.score(x, ends, rows), x, self.z, margins)

    def _prior_null_bounds(self, family: int, x: Floats) -> Floats:
        """Return the lower and upper bounds of the share of nulls, with shape (2, len(x)).

        An error in the family's overall pi0 is taken to shift the share by the same amount at every
        x.
        """
        posterior = self.posteriors[family]
        assert posterior is not None
        assert self.z is not None
        assert self.pi0_margins is not None
        share = np.maximum(posterior.regression.prior_null(x), 1e-300)
        relative = self.pi0_margins[:, family, None] / share
        margins = np.abs(np.log(np.maximum(1 + np.array([[-1], [1]]) * relative, 1e-300)))
        return posterior.bounds(lambda model: model.prior_null(x), x, self.z, margins)

    def with_bounds(self, uncertainty: Uncertainty) -> Self:
        lower, upper = uncertainty.pi0_bounds()
        margins = np.array([self.pi0 - lower, upper - self.pi0]).clip(0)
        bounded = super().with_bounds(uncertainty)
        return replace(bounded, z=critical_z(uncertainty.level), pi0_margins=margins)

    def for_new_tests(self, tests: Tests | None) -> Self:
        return self

    def joined(self, later: Sequence[Self], order: Ints) -> Self:
        models = [self, *later]
        regressions = [regression for model in models for regression in model.by_family]
        posteriors = [posterior for model in models for posterior in model.posteriors]
        margins = [model.pi0_margins for model in models if model.pi0_margins is not None]
        return replace(
            super().joined(later, order),
            by_family=tuple(regressions[g] for g in order),
            posteriors=tuple(posteriors[g] for g in order),
            pi0_margins=np.hstack(margins)[:, order] if margins else None,
        )

    def unseen(self, tests: Tests) -> tuple[int, Ints] | None:
        for regression, rows, x in self._each(tests):
            for j, term in enumerate(regression.terms):
                if len(unseen := rows[~term.level_of(x[:, j])[1]]):
                    return j, unseen
        return None

    def spread(self, tests: Tests, most: int) -> dict[int, Floats]:
        spreads = {}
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

    def labels(self, held: Tests, weight: Floats, pi0: Floats) -> tuple[Floats, Floats, Floats]:
        return held_out_labels(self._each(held), self.score(held), held, weight, pi0)

    def totals(self, listed: Listed, levels: Levels) -> Totals:
        """Return the summary's counts, and the weighted sums in the formulas of ``summary``."""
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
        weight = tests.weights(listed.selection)
        sums = {name: tests.sums(v if weight is None else v * weight) for name, v in terms.items()}
        counted = summary.count(self.pi0_estimate, score, listed, levels)
        return replace(counted, sums={**counted.sums, **sums})

    def summary(self, totals: Totals, levels: Levels, uncertainty: Uncertainty) -> SummaryColumns:
        """Return the summary, with estimates that are means over the tests.

        With π(x) a test's prior share of nulls, and each test weighted for selection,

            pi0                         the mean of π(x)
            fdr_significant             the mean local FDR of the significant tests
            local_fdr_at_significance   Σ π(x) / Σ (π(x) / local FDR(level, x))

        Each interval has the same relative margins as it has without covariates. For pi0, the
        margin from the covariates' effects is added in quadrature.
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
        covariate_margins = {"pi0": self._pi0_margin(uncertainty)}
        table = pooled | estimates | {"p_threshold": np.full(len(at_level), np.nan)}
        for name, value in estimates.items():
            for end, side in (("lower", -1), ("upper", 1)):
                if (bound := pooled.get(f"{name}_{end}")) is not None:
                    margin = (
                        np.abs(seg.ratio(bound.astype(float), pooled[name].astype(float)) - 1)
                        * value
                    )
                    # The pooled upper bound may have been capped at 1, which would make its margin
                    # too small.
                    if side > 0:
                        margin = np.where(
                            bound < 1, margin, np.maximum(margin, uncertainty.pi0_margin)
                        )
                    margin = np.hypot(margin, covariate_margins.get(name, 0))
                    table[f"{name}_{end}"] = np.clip(value + side * margin, 0, 1)
        return table

    def _pi0_margin(self, uncertainty: Uncertainty) -> Floats:
        """Return the part of pi0's margin that comes from the covariates' effects."""
        tests = uncertainty.data.tests
        assert tests is not None
        error = np.zeros(len(self.by_family))
        for _, rows, x in self._each(tests):
            posterior = self.posteriors[family := tests.codes[rows[0]]]
            assert posterior is not None
            error[family] = posterior.pi0_error(x)
        return critical_z(uncertainty.level) * error

    def stored(self) -> dict[str, Json]:
        models = [
            None if regression is None else storage.dump(regression)
            for regression in self.by_family
        ]
        return super().stored() | {"covariates": {"models": models}}
