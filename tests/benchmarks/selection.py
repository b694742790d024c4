"""selection_ratio="auto" against simulated truth."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.simulate import TwoGroups
from tests.benchmarks.models import SETS, Z

# The bins and priors were chosen on z, t and Beta alternatives such as these, and on TUNED_FORMS.
TUNED_ON = [
    TwoGroups(0.7, stats.norm(2.5), null=Z),
    TwoGroups(0.4, stats.norm(3), null=Z, two_sided=True),
    TwoGroups(0.8, (0.3, 3)),
]
HUMPED_NAMES = ("logistic, shift 3", "|Laplace|, shift 3")
HELD_OUT = [model for (_, pi0), model in SETS["held out"].items() if pi0 < 0.9]
# Among those, the ones whose effects make a sharper hump near z = 2 than t tests with 4 df do.
HUMPED = [SETS["held out"][name, pi0] for name in HUMPED_NAMES for pi0 in (0.4, 0.8)]


def literature(model, m, draws, ratio, rng):
    """Families of m reported tests each."""
    share = model.cdf(0.05) + (1 - model.cdf(0.05)) / ratio
    tests = model.sample(int(1.2 * m * draws / share), rng, selection_ratio=ratio)[: m * draws]
    return tests.assign(draw=np.arange(m * draws) // m)


def cell(model, m, draws, ratio, rng, **options):
    """Squared errors among p <= .05 under the three readings, and the ratio's coverage."""
    tests = literature(model, m, draws, ratio, rng)
    significant = tests["p_value"] <= 0.05
    truth = model.isotonized(tests["p_value"][significant])
    readings = {"auto": {"selection_ratio": "auto"}, "face": {}, "below": {"selected_below": 0.05}}
    found = {
        name: np.mean(
            (pdlfdr.local_fdr(tests, by="draw", **reading, **options)[significant] - truth) ** 2
        )
        for name, reading in readings.items()
    }
    table = tests.lfdr.summary(by="draw", selection_ratio="auto")
    covered = (table["selection_ratio_lower"] <= ratio) & (ratio <= table["selection_ratio_upper"])
    baseline = found["face"] if ratio == 1 else min(found["face"], found["below"])
    return {"auto": found["auto"], "baseline": baseline, "coverage": covered.mean()}


def errors(models, sizes=((1000, 60), (10_000, 15)), ratios=(1, 3, 5, 8), **options):
    """The error of "auto" over the baseline's: as a geometric mean over models, and at worst."""
    cells = pd.DataFrame(
        {
            (ratio, m, seed): cell(model, m, draws, ratio, [seed, ratio], **options)
            for ratio in ratios
            for m, draws in sizes
            for seed, model in enumerate(models)
        }
    ).T.rename_axis(["ratio", "m", "model"])
    relative = np.log(cells["auto"] / cells["baseline"]).groupby(["ratio", "m"])
    coverage = cells["coverage"].groupby(["ratio", "m"]).mean()
    return pd.DataFrame(
        {"error": np.exp(relative.mean()), "worst": np.exp(relative.max()), "coverage": coverage}
    )


def _probit(k, c, s):
    return lambda z: 1 / k + (1 - 1 / k) * Z.cdf((z - c) / s)


def _steps(*heights):
    """The chances above .10, from .05 to .10, from .01 to .05, and below .01."""
    return lambda z: np.array(heights)[Z.isf([0.05, 0.025, 0.005]).searchsorted(z)]


# The chance that a result is reported, as a function of its |z|.
ONE_STEP = {"none": np.ones_like, "one step": _steps(0.2, 0.2, 1, 1)}
TUNED_FORMS = {
    "wide probit": _probit(4, 1.7, 0.27),
    "narrow probit": _probit(5, 1.85, 0.15),
    "step and probit": lambda z: _steps(0.6, 0.6, 1, 1)(z) * _probit(3, 1.75, 0.25)(z),
    "cosine": lambda z: 0.2 + 0.8 * np.sin(np.pi / 2 * np.clip((z - 1.3) / 0.9, 0, 1)) ** 2,
}
# These played no part in any choice. Do not tune on them.
HELD_OUT_FORMS = {
    "logistic": lambda z: 0.2 + 0.8 / (1 + np.exp(-(z - 1.8) / 0.15)),
    "linear": lambda z: np.clip(0.2 + (z - 1.4), 0.2, 1),
    "two steps": _steps(0.15, 0.4, 1, 1),
    "three steps": _steps(0.15, 0.4, 0.85, 1),
    "near misses": lambda z: (
        np.minimum(0.1 + 0.5 * np.exp(-(2 * Z.sf(z) - 0.05) / 0.03), 0.6) + 0.4 * (z > Z.isf(0.025))
    ),
}
# No fit can tell this from a literature with more real effects.
VERY_GRADUAL = {"very gradual": lambda z: 0.2 + 0.8 / (1 + np.exp(-(z - 2) / 0.5))}
# Gamma effects that are strong and alike. In t tests they make a hump near z = 2.
STRONG = ((40, 0.08), (12, 0.3))


def reported(rng, m, chance, df=None, effects=(4, 0.7)):
    """m reported tests, with their chances. 60% of those run are null; the rest are Gamma."""
    n = 16 * m
    null = rng.random(n) < 0.6
    t = abs(~null * rng.gamma(*effects, n) + rng.normal(size=n))
    p = 2 * (stats.t.sf(t / np.sqrt(rng.chisquare(df, n) / df), df) if df else Z.sf(t))
    table = pd.DataFrame({"p": p, "is_null": null, "chance": chance(Z.isf(p / 2))})
    return table[rng.random(n) < table["chance"]].iloc[:m].reset_index(drop=True)


def weighted_share(p, weight):
    """fdr_significant with known weights: Storey's count of the nulls, over the significant."""
    cut = 1 - len(p) ** -0.2
    nulls = min((1 + weight[p > cut].sum()) / (1 - cut), weight.sum())
    return nulls * 0.05 / weight[p <= 0.05].sum()


def _kinds_of_warning(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), [one.category for one in caught]


def one_draw(table):
    """What "auto" and the first call make of a table, against its known weights."""
    row, said = _kinds_of_warning(
        lambda: table.lfdr.summary(selection_ratio="auto", confidence=0.95).iloc[0]
    )
    known = weighted_share(table["p"], 1 / table["chance"])
    return {
        "log error": abs(np.log(row["fdr_significant"] / known)),
        "coverage": row["fdr_significant_lower"] <= known <= row["fdr_significant_upper"],
        "first call warns": pdlfdr.StepWarning in _kinds_of_warning(table.lfdr.summary)[1],
        "auto warns": bool(said),
    }


def forms(chances, sizes, draws, df=None, effects=((4, 0.7), (2, 1.1))):
    """The means of ``one_draw``, over two distributions of effects."""
    rows = {
        (name, m, i): one_draw(
            reported(np.random.default_rng([i, m]), m, chance, df, effects[i % 2])
        )
        for name, chance in chances.items()
        for m in sizes
        for i in range(draws)
    }
    table = pd.DataFrame(rows).T.astype(float).rename_axis(["selection", "m", "draw"])
    return table.groupby(["selection", "m"], sort=False).mean()


def gradual(draws, sizes=(1000, 3000, 20_000)):
    """Every form of selection; and none, in t tests whose effects make a hump of their own."""
    tables = [forms(ONE_STEP | HELD_OUT_FORMS | VERY_GRADUAL, sizes, draws)]
    tables += [
        forms({f"none, {df} df": np.ones_like}, sizes, draws, df, STRONG) for df in (4, 6, 10)
    ]
    return pd.concat(tables)
