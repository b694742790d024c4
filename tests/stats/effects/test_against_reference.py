"""Effects and their rates are held to the plain versions, which follow the manual."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.reference import effects, intervals, rates

pytestmark = pytest.mark.odd_data
COLUMNS = ["local_fsr", "posterior_mean", "posterior_lower", "posterior_upper"]
RATES = ["sign_error_rate", "exaggeration", "replication_rate", "mean_power"]


def literature(m, df, chance, scale=1):
    """Articles of five tests share their effect. Those with p > .05 are reported by chance."""
    rng = np.random.default_rng(0)
    n = 40 * m
    article = np.arange(n) // 5
    effect = scale * ((rng.random(n) < 0.6) * rng.normal(1, 1.5, n))[article]
    sigma = np.sqrt(8 / rng.chisquare(8, n))
    se = sigma * (np.sqrt(rng.chisquare(df, n) / df) if df else 1)
    table = pd.DataFrame({"b": rng.normal(effect, sigma), "se": se, "article": article})
    table["t"] = table["b"] / se
    table["significant"] = table["t"].abs() > stats.t.isf(0.025, df or 1e9)
    return table[table["significant"] | (rng.random(n) < chance)].head(m).reset_index(drop=True)


def declared(table, df, chance, **options):
    if chance < 1:
        options |= {"selection_ratio": 1 / chance} if chance else {"selected_below": 0.05}
    return table.lfdr(df=df, moderate=True, null="theoretical", **options)


@pytest.mark.parametrize(
    ("m", "df", "chance", "has_se", "level"),
    [
        (8, None, 1, True, 0.95),
        (20, None, 0.25, True, 0.8),
        (300, None, 1, True, 0.999),
        (300, None, 0, True, 0.95),
        (24, 6, 1, True, 0.95),
        (200, 4, 0.25, True, 0.9),
        (12, 4, 1, False, 0.95),
        (100, 4, 0, False, 0.95),
    ],
)
def test_effects(m, df, chance, has_se, level):
    table = literature(m, df, chance, scale=1 if has_se else 3)
    given = {"estimate": "b", "se": "se"} if has_se else {"t": "t"}
    rows = np.argsort(table["t"].to_numpy())[np.linspace(0, m - 1, 8).astype(int)]
    ours = declared(table, df, chance, **given).add_effects(confidence=level).iloc[rows]
    arrays = [table[name].to_numpy() for name in given.values()]
    plain = effects.columns(*arrays, df=df, chance=chance, level=level, rows=rows)
    # The library integrates over the true standard error with five nodes, to about 2%. It takes a
    # fixed number of steps toward the normal model's mean, and has a t test's power to 0.01.
    assert_allclose(ours["local_fsr"], plain[:, 0], 0.01, 0.005 if df else 0.001)
    assert_allclose(
        ours[COLUMNS[1:]], plain[:, 1:4], 0.001 if has_se else 0.025, 0.03 if df else 0.003
    )
    assert_allclose(ours["replication_probability"], plain[:, 4], atol=0.01 if df else 0.001)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize(
    ("df", "chance", "cluster", "level"),
    [
        (None, 1, None, 0.95),
        (None, 0.25, None, 0.9),
        (None, 0, None, 0.95),
        (4, 1, None, 0.99),
        (None, 1, "article", 0.95),
    ],
)
def test_rates(df, chance, cluster, level):
    table = literature(600, df, chance)
    chain = declared(table, df, chance, estimate="b", se="se", confidence=level)
    ours = chain.replicability(cluster=cluster).iloc[0]
    b, se, significant = (table[name].to_numpy() for name in ("b", "se", "significant"))
    widening = np.ones(4)
    if cluster:
        columns = chain.add_effects()
        # Nearly all of a significant effect has the estimate's sign, so its mean is about its size.
        sums = [
            (columns["local_fsr"] * significant, significant),
            (abs(b) * significant, columns["posterior_mean"].abs() * significant),
            (columns["replication_probability"] * significant, significant),
            (significant, np.ones(len(b))),
        ]
        influence = (np.asarray(a - a.sum() / c.sum() * c) for a, c in sums)
        widening = [intervals.inflation(v, table[cluster].to_numpy(), level) for v in influence]
    moderated = df and effects.moderate(se, df, None)[0]
    plain = rates.intervals(b, se, df, chance, level, widening, moderated)
    bounds = [[ours[f"{rate}_lower"], ours[f"{rate}_upper"]] for rate in RATES]
    # The library's best fit has tiny pseudo-counts, which widen an interval by about 0.001.
    assert_allclose(bounds, plain, 0.005, 0.002)
