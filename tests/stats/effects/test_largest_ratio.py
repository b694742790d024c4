"""The ends of a profile interval, against a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize

from pdlfdr.stats.effects import largest_ratio, weights


# Before SciPy 1.16, SLSQP steps past a bound by a rounding error and warns of it.
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("n", [10, 5000])
def test_the_largest_ratio_is_that_of_a_general_optimiser(seed, n):
    rng = np.random.default_rng(seed)
    likelihood = rng.dirichlet(np.ones(8), 5).T
    count = rng.multinomial(n, likelihood @ rng.dirichlet(np.ones(5))).astype(float)
    a, b = rng.random((2, 5))
    best = weights.solve(likelihood[None], count[None], None, np.full(5, 0.002))[0]
    expected = minimize(
        lambda w: -(a @ w) / (b @ w),
        best,
        method="SLSQP",
        bounds=[(1e-12, 1)] * 5,
        constraints=[
            {"type": "eq", "fun": lambda w: w.sum() - 1},
            {
                "type": "ineq",
                "fun": lambda w: count @ np.log(likelihood @ w / (likelihood @ best)) + 2,
            },
        ],
        tol=1e-10,
    )
    problem = (values[None] for values in (a, b, likelihood, count, best, np.array(2.0)))
    assert largest_ratio.solve(*problem)[0] == pytest.approx(-expected.fun, rel=1e-4)
