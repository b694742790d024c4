"""The ways of fitting that we add to the paper's. Each follows ``fitting.Method``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdlfdr.stats.estimation import shrink, smooth
from pdlfdr.stats.estimation.curves import Curves
from pdlfdr.stats.estimation.fitting import Fit, Isotonic, Method

# EM steps that spread rounded values like the fit. More change little (tests/benchmarks/ranges.py).
_RESPREADS = 3


@dataclass(frozen=True)
class Smooth:
    """A mixture of standard shapes. The isotonic fit is kept too, for the intervals."""

    is_smooth, pools = True, False

    def curves(self, fit: Fit) -> Curves:
        mixture, steps = smooth.fit(fit.reweighted, fit.reporting), Isotonic().curves(fit)
        if fit.tests is not None and fit.reporting.ranges == "printed":
            # Even spreading leaves plateaus, as over the (0, .005] of "0.00", that no shape has.
            for _ in range(_RESPREADS):
                density = partial(smooth.density_at, mixture.density, mixture.nodes)
                spread = fit.weigh(replace(fit.tests, density=density).sample)
                mixture = smooth.fit(spread, fit.reporting)
        pi0 = steps.pi0_estimate
        if fit.estimator.pi0 == "auto":
            pi0 = pi0._replace(value=np.where(pi0.is_fallback, 1.0, mixture.pi0))
        return replace(steps, pi0_estimate=pi0, density=mixture.density, nodes=mixture.nodes)


@dataclass(frozen=True)
class Pooling:
    """Another method, with each family pulled toward the curve of all families together."""

    inner: Method
    pools = True

    @property
    def is_smooth(self) -> bool:
        return self.inner.is_smooth

    def curves(self, fit: Fit) -> Curves:
        own = self.inner.curves(fit)
        if np.count_nonzero(fit.reweighted.sizes) < 2:
            return own
        alone = replace(fit.estimator, method=self.inner)
        weighted = replace(fit.reporting, selection_at=None)  # the samples are reweighted already
        return shrink.shrink(
            fit.reweighted, own, fit.reporting, lambda other: Fit(other, alone, weighted).curves
        )
