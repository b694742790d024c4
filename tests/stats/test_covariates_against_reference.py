"""The fit with covariates is held to its plain version, which follows the manual."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

from pdlfdr.stats.covariates.sparse import sparse_effect
from tests.reference import covariates

pytestmark = pytest.mark.odd_data

# The log odds of an effect, its size, and the covariates that the fit is given.
WORLDS = {
    "trend": (lambda t: 5 * t["x"] - 3.5, lambda t: 3, ["x", "y"]),
    "strength": (lambda t: (t["field"] == "a") * 2 - 1, lambda t: 2 + 3 * t["x"], ["x", "field"]),
    "pair": (lambda t: 4 * ((t["x"] > 0.5) ^ (t["y"] > 0.5)) - 3.5, lambda t: 3, ["x", "y"]),
    "faint": (lambda t: 1.2 * t["x"] - 1.5, lambda t: 3, ["x"]),
}


def literature(world, m, ratio, df):
    """Articles of six tests that share their covariates and half their noise."""
    rng = np.random.default_rng(0)
    n = m * ratio
    article = np.arange(n) // 6
    columns = {"x": rng.random(n), "y": rng.random(n)}
    columns["field"] = rng.choice([*"abc"], n, p=[0.5, 0.3, 0.2])
    table = pd.DataFrame(columns).iloc[article].assign(article=article).reset_index(drop=True)
    log_odds, size, _ = WORLDS[world]
    noise = (rng.normal(size=n) + rng.normal(size=n)[article]) / np.sqrt(2)
    t = noise + (rng.random(n) < expit(log_odds(table))) * size(table)
    if df:
        t /= np.sqrt(rng.chisquare(df, n) / df)
    table["p"] = 2 * (stats.t(df) if df else stats.norm).sf(abs(t))
    return table[(table["p"] <= 0.05) | (rng.random(n) < 1 / ratio)].head(m)


@pytest.mark.parametrize(
    ("world", "ratio", "df", "cluster", "level"),
    [
        ("trend", 1, None, None, 0.95),
        ("trend", 1, None, "article", 0.95),
        ("trend", 3, None, None, 0.9),
        ("trend", 1, 4, None, 0.99),
        ("strength", 1, None, None, 0.95),
        ("strength", 3, 4, "article", 0.95),
        ("pair", 1, None, "article", 0.9),
        ("faint", 1, None, "article", 0.95),
    ],
)
def test_estimates_and_intervals(world, ratio, df, cluster, level):
    table, names = literature(world, 1200, ratio, df), WORLDS[world][2]
    columns = [table[name].to_numpy() for name in names]
    clusters = None if cluster is None else table[cluster].to_numpy()
    plain = covariates.fit(table["p"].to_numpy(), columns, ratio, clusters, level)
    selection = {} if ratio == 1 else {"selection_ratio": ratio}
    fast = table.lfdr.calibrate(covariates=names, cluster=cluster, confidence=level, **selection)
    for name, (value, lower, upper) in plain.items():
        # The library splits the density at 160 nodes, takes a part's share of a bin at its middle,
        # and stops at steps of 0.01. That moves a single estimate by up to 3%.
        assert_allclose(fast[name], value, 0.04, 1e-4)
        # A bound has that error and its margin's, which is a derivative of the same density.
        assert_allclose(fast[[f"{name}_lower", f"{name}_upper"]].T, [lower, upper], 0.05, 0.01)
        # Those errors have either sign, so they mostly cancel in the mean width.
        width = fast[f"{name}_upper"] - fast[f"{name}_lower"]
        assert_allclose(width.mean(), (upper - lower).mean(), 0.02)


def test_a_sparse_category():
    """Against Gauss-Hermite quadrature of the two-groups likelihood, with another optimiser."""
    rng = np.random.default_rng(0)
    level = np.arange(1000) // 5
    z = rng.normal(3 * (rng.random(1000) < expit(rng.normal(-1, 1.5, 200))[level]))
    likelihood_ratio = np.exp(3 * z - 4.5)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def joint(mean, sd):
        share = expit(mean + sd * nodes)
        by_test = 1 - share + share * likelihood_ratio[:, None]
        return by_test.reshape(200, 5, -1).prod(axis=1) * weights / weights.sum()

    best = minimize(lambda prior: -np.log(joint(*prior).sum(axis=1)).sum(), [0, 1])
    posterior = joint(*best.x) / joint(*best.x).sum(axis=1, keepdims=True)
    u = best.x[0] + best.x[1] * nodes
    ratio = np.exp(-best.fun - np.log(joint(0, 0).sum(axis=1)).sum())
    given = level, np.ones(1000), np.ones(1000), likelihood_ratio
    assert sparse_effect(*given, odds_against=1.01 * ratio) is None
    fast = sparse_effect(*given, odds_against=0.99 * ratio)
    # The library's grid ends at ±8, over four prior SDs away, and its optimiser stops at 1e-4.
    assert_allclose(fast.effects[0], posterior @ u, atol=0.005)
    assert_allclose(fast.spread**2, posterior @ u**2 - (posterior @ u) ** 2, atol=0.005)
