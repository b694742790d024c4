"""The ways of fitting that we add to the paper's. Each follows ``fitting.Method``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdlfdr.stats.covariates import scoring
from pdlfdr.stats.covariates.regression import Regression
from pdlfdr.stats.estimation import smooth
from pdlfdr.stats.models import pooling
from pdlfdr.stats.models.base import Fit, Isotonic, Method
from pdlfdr.stats.models.curves import Curves

# EM steps that spread rounded values like the fit. More change little (tests/benchmarks/ranges.py).
_RESPREADS = 3


@dataclass(frozen=True)
class Smooth:
    """A mixture of standard shapes. The isotonic fit is kept too, for the intervals."""

    is_smooth = True
    pools = False

    def curves(self, fit: Fit) -> Curves:
        return self.from_mixture(fit, self.mixture(fit))

    def mixture(self, fit: Fit) -> smooth.Densities:
        mixture = smooth.fit(fit.reweighted, fit.reporting)
        if fit.tests is not None and fit.reporting.ranges == "printed":
            # Even spreading leaves plateaus, as over the (0, .005] of "0.00", that no shape has.
            for _ in range(_RESPREADS):
                density = partial(smooth.density_at, mixture.density, mixture.nodes)
                mixture = smooth.fit(
                    fit.weigh(replace(fit.tests, density=density).sample), fit.reporting
                )
        return mixture

    def from_mixture(self, fit: Fit, mixture: smooth.Densities) -> Curves:
        steps = Isotonic().curves(fit)
        pi0 = steps.pi0_estimate
        if fit.estimator.pi0 == "auto":
            pi0 = pi0._replace(value=np.where(pi0.is_fallback, 1.0, mixture.pi0))
        return replace(steps, pi0_estimate=pi0, density=mixture.density, nodes=mixture.nodes)


@dataclass(frozen=True)
class WithCovariates:
    """The smooth method, with a model for each family of how the covariates tilt its mixture."""

    is_smooth = True
    pools = False

    def curves(self, fit: Fit) -> Curves:
        tests = fit.tests
        mixture = Smooth().mixture(fit)
        models = list[Regression | None]()
        assert tests is not None
        assert tests.covariates is not None
        curves = Smooth().from_mixture(fit, mixture)
        low, high, censored = tests.known.ends()
        x, is_category = tests.covariates
        above = mixture.edges[1:] > fit.reporting.selection_threshold
        for g, rows in enumerate(tests.by_family()):
            if not tests.counts[g]:
                models.append(None)
                continue
            pooled = scoring.SmoothFit(
                curves.pi0[g],
                mixture.nodes,
                np.maximum(mixture.density[g], curves.pi0[g]),
                mixture.edges,
                mixture.probability[g],
                np.where(above, 1 / fit.selection_ratio[g], 1),
            )
            ends = low[rows], high[rows]
            models.append(
                scoring.fit(
                    pooled,
                    None if tests.known.is_point else ends[0],
                    ends[1],
                    censored[rows],
                    x[rows],
                    is_category,
                )
            )
        return replace(curves, models=tuple(models))


@dataclass(frozen=True)
class Pooling:
    """Another method, with each family pulled toward the curve of all families together."""

    inner: Method
    pools = True

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    def curves(self, fit: Fit) -> Curves:
        return self.pool(fit, self.inner.curves(fit))

    def pool(self, fit: Fit, own: Curves) -> Curves:
        if np.count_nonzero(fit.reweighted.sizes) < 2:
            return own
        alone = replace(fit.estimator, method=self.inner)
        weighted = replace(fit.reporting, selection_at=None)  # the samples are reweighted already
        return pooling.shrink(
            fit.reweighted, own, fit.reporting, lambda other: Fit(other, alone, weighted).curves
        )
