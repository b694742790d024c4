"""The fast code is held to the plain versions in tests/reference, which follow the manual."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from tests.reference import differences, empirical_null, intervals, pooling, selection, smooth

pytestmark = pytest.mark.odd_data
ENDS = ("", "_lower", "_upper")
# Where both sides evaluate the same closed formulas, they differ by rounding error alone.
EXACT = 1e-9


def literature(seed, m, chance=None, df=None, real=0.35):
    """Articles of six tests that share half their noise, reported with some chance."""
    rng = np.random.default_rng(seed)
    n = 12 * m
    article = np.arange(n) // 6
    noise = (rng.normal(size=n) + rng.normal(size=n)[article]) / np.sqrt(2)
    t = noise + (rng.random(n)[article] < real) * rng.gamma(5, 0.6, n)
    if df:
        t /= np.sqrt(rng.chisquare(df, n) / df)
    p = 2 * (stats.t(df) if df else stats.norm).sf(abs(t))
    table = pd.DataFrame({"t": t, "p": p, "article": article})
    is_reported = rng.random(n) < (1 if chance is None else chance(stats.norm.isf(p / 2)))
    return table[is_reported].head(m).reset_index(drop=True)


def step(ratio):
    return lambda z: np.where(z > stats.norm.isf(0.025), 1, 1 / ratio)


def gradual(z):
    return 0.2 + 0.8 * stats.norm.cdf(z, 1.8, 0.2)


def given(ratio):
    return {} if ratio == 1 else {"selection_ratio": ratio}


def values(table, name):
    return None if name is None else table[name].to_numpy()


@pytest.mark.parametrize("cluster", [None, "article"])
@pytest.mark.parametrize(
    ("m", "ratio", "df", "level"), [(150, 1, None, 0.95), (1500, 3, None, 0.9), (1500, 1, 4, 0.99)]
)
def test_intervals(m, ratio, df, level, cluster):
    table = literature(0, m, step(ratio), df)
    plain = intervals.Family(values(table, "p"), ratio, values(table, cluster), level)
    chain = table.lfdr(p="p", cluster=cluster, confidence=level, **given(ratio))
    row = chain.summary().iloc[0]
    assert_allclose([row["pi0_lower"], row["pi0_upper"]], plain.pi0_interval(), EXACT)
    assert_allclose([row["fdr_significant" + end] for end in ENDS], plain.false_share(), EXACT)
    bounds = chain.calibrate()[["local_fdr_lower", "local_fdr_upper"]]
    assert_allclose(bounds.T, plain.local_fdr_bounds(), EXACT)


@pytest.mark.parametrize(
    ("m", "noise"), [(300, stats.norm), (5000, stats.norm), (20_000, stats.laplace(0, 0.7))]
)
def test_the_empirical_null(m, noise):
    rng = np.random.default_rng(1)
    z = 0.2 + 1.2 * (noise.rvs(size=m, random_state=rng) + 3 * (rng.random(m) < 0.1))
    row = pd.DataFrame({"z": z}).lfdr.empirical_null(z="z").iloc[0]
    ours = [[row[f"null_{name}{end}"] for end in ENDS] for name in ("mean", "sd")]
    # The library rounds z to 1.5e-5, which can move one test across the edge of a bin or window.
    assert_allclose(ours, empirical_null.fit(z), atol=1e-3)


@pytest.mark.parametrize("cluster", [None, "article"])
@pytest.mark.parametrize("column", ["fdr_significant", "pi0"])
@pytest.mark.parametrize(("ratio", "df"), [(1, None), (3, 4)])
def test_differences_and_trends(ratio, df, column, cluster):
    table = literature(2, 2400, step(ratio), df)
    rng = np.random.default_rng(0)
    # Articles reach across the families and the years, so the parts are correlated.
    table = table.assign(g=rng.choice(3, 2400, p=[0.1, 0.3, 0.6]), year=rng.integers(20, size=2400))
    options = {"column": column, "cluster": cluster, "confidence": 0.9, **given(ratio)}
    plain = values(table, cluster), column, ratio, 0.9
    for pairwise in (False, True):
        ours = table.lfdr.differences("p", by="g", pairwise=pairwise, **options)
        expected = differences.differences(values(table, "p"), values(table, "g"), *plain, pairwise)
        assert_allclose(ours.loc[:, "estimate":"p_value"], expected, EXACT, EXACT)
    ours = table.lfdr.trend("year", "p", **options).loc[0, "slope":"p_value"].astype(float)
    assert_allclose(
        ours, differences.trend(values(table, "p"), values(table, "year"), *plain), EXACT
    )


@pytest.mark.parametrize(
    ("chance", "df", "cluster"),
    [(gradual, None, None), (gradual, None, "lab"), (step(4), 4, None), (None, None, None)],
)
def test_selection(chance, df, cluster):
    table = literature(3, 6000, chance, df).assign(lab=np.arange(6000) // 1200)
    chain = table.lfdr(t="t", df=df) if df else table.lfdr(p="p")
    row = chain.summary(selection_ratio="auto", cluster=cluster).iloc[0]
    ratios, midpoint, width = selection.fit(values(table, "p"), df, values(table, cluster))
    # The library fits at 14 ratios and interpolates, and sums each shape over a coarser grid.
    assert_allclose([row["selection_ratio"], row["selection_ratio_lower"]], ratios[:2], 0.03)
    # The likelihood is nearly flat toward large ratios, so the same error moves that bound further.
    assert_allclose(row["selection_ratio_upper"], ratios[2], 0.07)
    assert_allclose(row["selection_midpoint"], midpoint, 0.02)
    assert_allclose(row["selection_width"], width, atol=0.01)


@pytest.mark.parametrize(
    ("m", "selected", "ratio", "df"),
    [(200, 1, 1, None), (3000, 3, 3, None), (3000, 1, 1, 4), (4000, 5, 1, None), (12_000, 1, 1, 4)],
)
def test_the_smooth_fit(m, selected, ratio, df):
    p = values(literature(4, m, step(selected), df), "p")
    pi0, local_fdr = smooth.fit(p, ratio)
    options = {"method": "smooth", **given(ratio)}
    # The library interpolates the density between nodes, and shares a weighted test between bins.
    assert_allclose(pdlfdr.null_proportion(p, **options), pi0, 0.005)
    assert_allclose(pdlfdr.local_fdr(p, **options), local_fdr, 0.01, 1e-6)


@pytest.mark.parametrize("df", [None, 4])
def test_pooling(df):
    shares = [*np.linspace(0.1, 0.5, 11), 0.9]
    sizes = [150, 600] * 6
    families = [
        values(literature(g, sizes[g], df=df, real=real), "p") for g, real in enumerate(shares)
    ]
    table = pd.DataFrame({"p": np.concatenate(families), "g": np.repeat(range(12), sizes)})
    chain = table.lfdr(by="g", shrink=True)
    local_fdr, pi0, weight = zip(*pooling.fit(families), strict=True)
    # Both sides simulate the noise of a fit, the library to about a tenth.
    assert_allclose(chain.summary()["shrink_weight"], weight, 0.15)
    assert_allclose(chain.summary()["pi0"], pi0, atol=0.015)
    assert np.abs(chain.local_fdr() - np.concatenate(local_fdr)).mean() < 0.005


@pytest.mark.parametrize(
    "path", sorted(Path(smooth.__file__).parent.glob("*.py")), ids=lambda p: p.name
)
def test_a_reference_is_short_and_independent(path):
    text = path.read_text(encoding="utf-8")
    imports = (
        node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Import | ast.ImportFrom)
    )
    assert not any("pdlfdr" in ast.unparse(node) for node in imports)
    assert len(text.splitlines()) <= 200
