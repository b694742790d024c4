"""The local FDR given p and covariates: the smooth method, with a regression for each family."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pdlfdr.messages import show, with_progress
from pdlfdr.stats.arrays.knowledge import Ends, gauss
from pdlfdr.stats.arrays.segments import Floats, Ints
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.checks.finding import FEW_TESTS
from pdlfdr.stats.covariates import parts
from pdlfdr.stats.covariates.cells import CovariateCounts, Cuts
from pdlfdr.stats.covariates.intervals import Posterior
from pdlfdr.stats.covariates.scoring import fit_regression
from pdlfdr.stats.models import stored_regression as storage
from pdlfdr.stats.models.curves import Curve, parts_of
from pdlfdr.stats.models.method import Fit, Method, Outputs
from pdlfdr.stats.models.mixture import Mixture, Smooth, as_curve, fit_densities
from pdlfdr.stats.models.regressions import Regressions
from pdlfdr.stats.models.stored import Json, require

# If a covariate's categories have fewer tests than this on average, it is refused: what is learnt
# about one test would not carry over to any other.
_SMALLEST_CATEGORY = 2
# These options cannot be combined with covariates. Each is given with the reason.
_REFUSED = {
    "shrink": "to let groups borrow strength, pass the group as a covariate in place of by=",
    "pi0": "the share of nulls then varies with the covariates, and is fitted with them",
    "n_tests": "the covariates of the absent tests are unknown",
}


def _clipping_factor(pooled: Mixture, edges: Floats, family: int) -> Floats:
    """Return the factor by which clipping the density changes each bin's probability.

    ``mixture`` clips a density that fits badly to a band around the isotonic fit.
    """
    without_band = replace(pooled, reach=pooled.reach + np.inf)
    clipped, unclipped = (
        gauss(partial(curve.density_at, family=np.array([family])), edges[:-1], edges[1:], 4)
        for curve in (pooled, without_band)
    )
    return clipped / unclipped


def _chance_by_bin(fit: Fit, edges: Floats, family: int) -> Floats:
    """Return the mean chance that a test in each bin is reported."""

    def chance(p: Floats) -> Floats:
        return 1 / fit.selection.weight(fit.reporting.edge(p, 1), np.array([family]), fit.reporting)

    return gauss(chance, edges[:-1], edges[1:], 4)


@dataclass(frozen=True)
class CovariateEvidence:
    """This class holds the input to the checks of covariates.

    ``n_families`` counts the families of the whole table, which may be in several pieces.
    """

    tests: Tests
    n_families: float
    fit: Fit | None = None  # This is None if the tests are only being cross-validated.
    trusts_null: bool = False


def refuse_identifiers(tests: Tests, m: float) -> None:
    """Raise if a covariate has too many categories for the ``m`` tests that these stand for."""
    assert tests.covariates is not None
    values, categories, names = tests.covariates
    for name, is_category, codes in zip(names, categories, values.T, strict=True):
        if is_category and m >= FEW_TESTS and (n := len(np.unique(codes))) * _SMALLEST_CATEGORY > m:
            raise ValueError(
                f"covariates={show(name)} has {n:,} categories for {m:,.0f} tests, as a column of "
                "identifiers does. Leave it out, or if it holds numbers as text, convert it."
            )


def _first_pass(fit: Fit) -> Callable[[Tests], Cuts]:
    assert fit.tests is not None
    return Cuts.of(fit_densities(fit).edges, fit.tests, fit.observed.present).counted


@dataclass(frozen=True)
class WithCovariates(Smooth):
    trusts_null: bool  # This is true if the user has declared that the nulls are uniform.

    outputs = Outputs(
        names=(*Outputs().names, "prior_null"),
        bounded=("local_fdr", "prior_null"),
        running_means={"q_value": "local_fdr"},
    )
    lacks = ("method", *_REFUSED)
    uses_clusters = True
    passes = (_first_pass, Cuts.second_pass, Cuts.third_pass)

    @property
    def of_p_alone(self) -> Method:
        return Smooth()

    @classmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        if options["covariates"] is None:
            return so_far
        is_given = options["shrink"], options["pi0"] != "auto", options["n_tests"] is not None
        for name, reason in compress(_REFUSED.items(), is_given):
            raise ValueError(f"covariates= cannot be combined with {name}=: {reason}.")
        return cls(options["null"] == "theoretical")

    def evidence(self, fit: Fit, n_families: float) -> list[object]:
        assert fit.tests is not None
        counted = fit.counts.tests if isinstance(fit.counts, CovariateCounts) else fit.tests
        refuse_identifiers(counted, fit.observed.present.sum())
        return [CovariateEvidence(fit.tests, n_families, fit, self.trusts_null)]

    def fit(self, fit: Fit) -> Regressions:
        """Fit the smooth density without covariates, and then a regression for each family."""
        assert fit.tests is not None
        cells = fit.counts if isinstance(fit.counts, CovariateCounts) else None
        tests = fit.tests if cells is None else cells.tests
        assert tests.covariates is not None
        densities = fit_densities(fit)
        pooled = as_curve(fit, densities)
        ends = tests.known.ends()
        covariates = tests.covariates

        def solve(g: int, rows: Ints | slice) -> Posterior:
            """Fit the regression of family g, whose tests are at the positions ``rows``."""
            nodes = pooled.nodes if fit.reporting.decimals is not None else pooled.nodes_of(g)
            density = pooled.density_at(nodes, np.array([g]))
            probability = densities.probability[g]
            if np.isfinite(pooled.reach[g]):
                probability = probability * _clipping_factor(pooled, densities.edges, g)
            smooth_fit = parts.SmoothFit(
                pooled.pi0[g],
                nodes,
                np.maximum(density, pooled.pi0[g]),
                densities.edges,
                probability,
                _chance_by_bin(fit, densities.edges, g),
            )
            high = ends.high[rows]
            observed = Ends(
                high if tests.known.is_point else ends.low[rows], high, ends.censored[rows]
            )
            if tests.is_bound is not None and tests.is_bound[rows].any():
                observed = parts.without_house_style(
                    observed, tests.is_bound[rows], fit.reporting.truncation
                )
            cluster = None
            if tests.clusters is not None:
                cluster = np.unique(tests.clusters[rows], return_inverse=True)[1]
            count = None if cells is None else cells.count[rows]
            cuts = {} if cells is None else cells.lattice.bins
            bins = [cuts.get((g, j)) for j in range(len(covariates.is_category))]
            likelihood = parts.Likelihood(smooth_fit, observed)
            return fit_regression(likelihood, covariates.take(rows), cluster, count, bins)

        families = enumerate(with_progress(tests.by_family(), "covariates"))
        posteriors = tuple(solve(g, rows) if tests.counts[g] else None for g, rows in families)
        by_family = tuple(None if fitted is None else fitted.regression for fitted in posteriors)
        return Regressions(**parts_of(pooled), by_family=by_family, posteriors=posteriors)

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        if (stored := document["covariates"]) is None:
            return so_far
        require(type(so_far) is Mixture and len(stored["models"]) == n_families, "covariates")
        fields = parts_of(so_far)
        by_family = tuple(
            None if model is None else storage.load(model, stored["n_categories"], fields["nodes"])
            for model in stored["models"]
        )
        return Regressions(**fields, by_family=by_family)
