"""add_effects and replicability against simulated truth."""

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr

Z = 1.959964


def _some(share, draw):
    return lambda rng, n: draw(rng, n) * (rng.random(n) < share)


# How u is drawn, and the power a in: effect = u se^a.
TUNED_ON = {
    "sparse normal": (_some(0.1, lambda rng, n: rng.normal(0, 3, n)), 0),
    "t(3)": (lambda rng, n: rng.standard_t(3, n), 0),
    "one sign": (_some(0.5, lambda rng, n: rng.exponential(2, n)), 0),
    "off centre": (lambda rng, n: rng.normal(1.5, 0.7, n), 0),
    "two humps": (lambda rng, n: rng.normal(rng.choice([-2, 2], n), 0.5), 0),
    "sized to effects": (_some(0.6, lambda rng, n: rng.normal(0, 2, n)), 1),
}
# These played no part in choosing the constants. Do not tune on them.
HELD_OUT = {
    "sparse Laplace": (_some(0.05, lambda rng, n: rng.laplace(0, 3, n)), 0),
    "t(2)": (_some(0.7, lambda rng, n: 0.7 * rng.standard_t(2, n)), 0),
    "gamma": (_some(0.7, lambda rng, n: rng.gamma(3, 0.7, n)), 0.5),
    "skewed": (lambda rng, n: rng.gumbel(-1, 0.8, n), 0),
    "unequal humps": (_some(0.6, lambda rng, n: rng.normal(rng.choice([-3, 1.5, 1.5], n), 0.4)), 0),
    "uniform, sized": (_some(0.5, lambda rng, n: rng.uniform(-4, 4, n)), 0.75),
}


def draw(model, m, rng):
    se = rng.lognormal(0, 0.45, m)
    effect = model[0](rng, m) * se ** model[1]
    return pd.DataFrame({"effect": effect, "se": se, "estimate": rng.normal(effect, se)})


def oracle(model, table):
    """The posterior mean under the true distribution, as 1,500 of its quantiles."""
    u = np.sort(model[0](np.random.default_rng(99), 600_000))
    starts = np.unique(
        (np.sin(np.linspace(0, np.pi / 2, 1500, endpoint=False)) ** 2 * len(u)).astype(int)
    )
    size = np.diff(starts, append=len(u))
    effects = np.outer(table["se"] ** model[1], np.add.reduceat(u, starts) / size)
    log = -0.5 * ((table[["estimate"]].to_numpy() - effects) / table[["se"]].to_numpy()) ** 2
    weight = size * np.exp(log - log.max(axis=1, keepdims=True))
    # Far out the quantiles are too sparse, and the true distribution hardly shrinks.
    return np.where(
        abs(table["estimate"]) > 12 * table["se"].clip(1),
        table["estimate"],
        (weight * effects).sum(axis=1) / weight.sum(axis=1),
    )


def cell(model, m, draws):
    parts = []
    for rng in map(np.random.default_rng, range(draws)):
        table = draw(model, m, rng).lfdr.add_effects(estimate="estimate", se="se")
        parts.append(table.assign(oracle=oracle(model, table)))
    t = pd.concat(parts)
    large, sure = t[abs(t["estimate"] / t["se"]) > 2.5], t[t["local_fsr"] <= 0.1]
    errors = [((t[name] - t["effect"]) ** 2).mean() for name in ("posterior_mean", "oracle")]
    return {
        "over the oracle": errors[0] / errors[1],
        "coverage": large["effect"]
        .between(large["posterior_lower"], large["posterior_upper"])
        .mean(),
        "excess of wrong signs": (sure["effect"] * sure["posterior_mean"] <= 0).mean()
        - sure["local_fsr"].mean(),
    }


def errors(models, sizes=((300, 60), (5000, 6))):
    return pd.DataFrame(
        {(m, name): cell(one, m, n) for m, n in sizes for name, one in models.items()}
    ).T


def sure_signs_in_noise(m, draws):
    """The share of families of pure noise that have a sure sign."""
    table = draw((lambda rng, n: np.zeros(n), 0), m * draws, np.random.default_rng(0))
    found = table.lfdr.add_effects(estimate="estimate", se="se", by=table.index // m)
    return (found["local_fsr"] <= 0.1).groupby(table.index // m).any().mean()


def literatures(draws, m=3000, *, clustered=False, **options):
    """Absolute z under fivefold selection, or a cut: each rate's mean error, and its coverage."""
    rng, n = np.random.default_rng(0), 6 * m * draws
    article = np.arange(n) // (5 if clustered else 1)
    mu = (rng.gamma(3, 0.8, n) * (rng.random(n) < 0.6))[article]
    z = mu + rng.normal(size=n)
    significant = abs(z) > Z
    truth = {
        "sign_error_rate": (z * mu <= 0)[significant].mean(),
        "exaggeration": abs(z)[significant].sum() / mu[significant].sum(),
        "replication_rate": stats.norm.sf(Z - np.sign(z) * mu)[significant].mean(),
        "mean_power": significant.mean(),
    }
    kept = significant | (rng.random(n) < 0.2 * ("selected_below" not in options))
    table = pd.DataFrame({"z": abs(z), "article": article})[kept][: m * draws]
    found = pdlfdr.replicability(
        table,
        z="z",
        signed=False,
        by=np.arange(m * draws) // m,
        cluster="article" if clustered else None,
        **options,
    )
    return pd.DataFrame({
        name: {
            "error": (found[name] - value).abs().mean(),
            "coverage": found.eval(f"{name}_lower <= {value} <= {name}_upper").mean(),
            "width": (found[f"{name}_upper"] - found[f"{name}_lower"]).median(),
        }
        for name, value in truth.items()
    })  # fmt: skip
