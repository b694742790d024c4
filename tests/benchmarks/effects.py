"""add_effects and replicability against simulated truth."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr

Z = 1.959964
HOW = {"estimate": "estimate", "se": "se", "null": "theoretical"}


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
        table = draw(model, m, rng).lfdr.add_effects(**HOW)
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
    found = table.lfdr.add_effects(**HOW, by=table.index // m)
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


def rates_in_units(model, m, draws, df=None):
    """Estimates with unequal errors: the coverage of each rate's interval."""
    rng = np.random.default_rng(0)
    table = draw(model, m * draws, rng).eval("mu = effect / se")
    if df is not None:
        table["se"] *= np.sqrt(rng.chisquare(df, len(table)) / df)
    cut = stats.t.isf(0.025, df or 1e6)
    hits = table[(table["estimate"] / table["se"]).abs() > cut]
    toward = hits["mu"] * np.sign(hits["estimate"])
    truth = {
        "sign_error_rate": (toward <= 0).mean(),
        "exaggeration": hits["estimate"].abs().sum() / hits["effect"].abs().sum(),
        "replication_rate": stats.nct.sf(cut, df or 1e6, toward.clip(upper=20)).mean(),
        "mean_power": len(hits) / len(table),
    }
    rates = quietly(pdlfdr.replicability, table, **HOW, df=df, by=table.index // m)[0]
    return {
        name: rates.eval(f"{name}_lower <= {value} <= {name}_upper").mean()
        for name, value in truth.items()
    }


def quietly(function, *args, **options):
    """The result, and the classes of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdlfdr.LfdrWarning)
        result = function(*args, **options)
    return result, [one.category.__name__ for one in caught]


def _normal(mean, between, within):
    return lambda rng, shape: rng.normal(rng.normal(mean, between, (shape[0], 1)), within, shape)


# The effects of many small families, in typical standard errors.
SMALL = {
    "alike, off zero": _normal(1.5, 0, 0.5),
    "alike, at zero": _normal(0, 0, 0.5),
    "means differ": _normal(0, 2, 0.5),
    "spread": _normal(1, 1, 1.5),
    "sparse": lambda rng, shape: rng.normal(0, 4, shape) * (rng.random(shape) < 0.15),
    "noise": lambda rng, shape: np.zeros(shape),
}
SMALL_HELD_OUT = {
    "normal": _normal(0.8, 0.3, 0.6),
    "equal": _normal(3, 0.3, 0),
    "heavy tails": lambda rng, shape: 1 + 0.5 * rng.standard_t(3, shape),
    "half the families null": lambda rng, shape: (
        rng.normal(2, 0.7, shape) * (rng.random((shape[0], 1)) < 0.5)
    ),
}


def small(model, size, n_families, **options):
    rng = np.random.default_rng(0)
    effect = model(rng, (n_families, size)).ravel()
    se = rng.lognormal(0, 0.35, len(effect))
    table = pd.DataFrame({"estimate": rng.normal(effect, se), "se": se})
    t = quietly(pdlfdr.add_effects, table, **HOW, by=table.index // size, **options)[0]
    sure = t["local_fsr"] <= 0.1
    wrong = (effect * t["posterior_mean"] <= 0) - t["local_fsr"]
    shrunk, raw = (((t[name] - effect) ** 2).mean() for name in ("posterior_mean", "estimate"))
    return {
        "over the raw error": shrunk / raw,
        "coverage": ((t["posterior_lower"] <= effect) & (effect <= t["posterior_upper"])).mean(),
        "sure": sure.mean(),
        "excess of wrong signs": wrong[sure].mean(),
    }


def small_families(models):
    ways = {"10 alone": (10, 500, False), "100 of 10, shrunk": (10, 100, True)}
    return pd.DataFrame({
        (way, name): small(model, size, n, shrink=shrink)
        for way, (size, n, shrink) in ways.items()
        for name, model in models.items()
    }).T  # fmt: skip


def _estimates(rng, m, share=0.2, df=None):
    table = draw((_some(share, lambda rng, n: rng.normal(0, 3, n)), 0), m, rng)
    if df is not None:
        table["se"] *= np.sqrt(rng.chisquare(df, m) / df)
    return table.assign(z=table["estimate"] / table["se"])


def _kept(rule):
    def make(rng, m):
        table = _estimates(rng, 30 * m)
        return table[rule(table, rng.random(len(table)))][:m]

    return make


MISFITS = {
    "gradual selection": _kept(lambda t, u: u < 1 / (1 + np.exp(5 - 2.5 * t["z"].abs()))),
    "kept by size": _kept(lambda t, u: t["estimate"].abs() > 1.5),
    "the best of 3": _kept(
        lambda t, u: t["z"].abs() == t["z"].abs().groupby(t.index // 3).transform("max")
    ),
    "significant in one direction": _kept(lambda t, u: (t["z"] > Z) | (u < 0.2)),
    "cut at .5": _kept(lambda t, u: t["z"].abs() > 0.674),
    "errors overstated": lambda rng, m: _estimates(rng, m).eval("se = 1.5 * se"),
}


def alarms(draws, sizes=(100, 1500, 10_000)):
    """The share of calls that warn: on clean tables with few effects, and on misfits."""
    rows = []
    for m in sizes:
        for rng in map(np.random.default_rng, range(draws)):
            tables = {name: (make(rng, m), None) for name, make in MISFITS.items()}
            for share, df in ((0, None), (0.05, 4), (0.2, None), (0.2, 20)):
                tables[f"clean, {share:.0%} real, df {df}"] = _estimates(rng, m, share, df), df
            for name, (table, df) in tables.items():
                said = quietly(pdlfdr.add_effects, table, estimate="estimate", se="se", df=df)[1]
                rows.append({"m": m, "table": name, "warns": bool(said)})
    return pd.DataFrame(rows).pivot_table("warns", "table", "m", sort=False)


def few_degrees_of_freedom(df, m=4000, selection=None):
    """Errors of one design, whose true variances differ. Rates are of the significant results."""
    rng = np.random.default_rng(0)
    sd = np.sqrt(8 / rng.chisquare(8, m))
    effect = rng.normal(0, 3, m) * (rng.random(m) < 0.4)
    table = pd.DataFrame({"estimate": rng.normal(effect, sd), "effect": effect})
    table["se"] = sd * np.sqrt(rng.chisquare(df, m) / df)
    cut = stats.t.isf(0.025, df)
    significant = table["estimate"].abs() > cut * table["se"]
    table["repeats"] = stats.nct.sf(cut, df, np.sign(table["estimate"]) * effect / sd)
    selection = selection or {}
    kept = table[significant | (rng.random(m) < 1 / selection.get("selection_ratio", 1))]
    t = quietly(pdlfdr.add_effects, kept, **HOW, df=df, **selection)[0][significant[kept.index]]
    shrunk, raw = (((t[k] - t["effect"]) ** 2).mean() for k in ("posterior_mean", "estimate"))
    return {
        "over the raw error": shrunk / raw,
        "coverage": t["effect"].between(t["posterior_lower"], t["posterior_upper"]).mean(),
        "excess of wrong signs": ((t["effect"] * t["posterior_mean"] <= 0) - t["local_fsr"]).mean(),
        "excess of replications": (t["replication_probability"] - t["repeats"]).mean(),
    }


def genes(share, df, d0, m=10_000):
    """Estimates with their own errors, and with those that Smyth's (2004) prior gives."""
    rng = np.random.default_rng(0)
    sd = np.sqrt(d0 / rng.chisquare(d0, m))
    raw = sd * np.sqrt(rng.chisquare(df, m) / df)
    effect = rng.normal(0, 4, m) * (rng.random(m) < share)
    table = pd.DataFrame({"effect": effect, "estimate": rng.normal(effect, sd), "raw": raw})
    return table.assign(moderated=np.sqrt((df * raw**2 + d0) / (df + d0)))


def repeats(model, m, factor):
    """A model of m tests scores 5,000 others, whose repeats have ``factor`` times the error."""
    rng = np.random.default_rng(0)
    fitted = quietly(pdlfdr.fit_effects, draw(model, m, rng), **HOW)[0]
    new = draw(model, 5000, rng).eval("planned = @factor * se")
    t = quietly(fitted.predict, new, replication_se="planned")[0]
    again = rng.normal(t["effect"], t["planned"])
    succeeds = again * np.sign(t["estimate"]) > Z * t["planned"]
    return {
        "coverage": ((t["replication_lower"] <= again) & (again <= t["replication_upper"])).mean(),
        "excess of replications": (t["replication_probability"] - succeeds).mean(),
    }
