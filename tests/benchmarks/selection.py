"""selection_ratio="auto" against simulated truth."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.simulate import TwoGroups
from tests.benchmarks.models import SETS, Z

# The regression's window and priors were chosen on z, t and Beta alternatives such as these.
TUNED_ON = [
    TwoGroups(0.7, stats.norm(2.5), null=Z),
    TwoGroups(0.4, stats.norm(3), null=Z, two_sided=True),
    TwoGroups(0.8, (0.3, 3)),
]
HELD_OUT = [model for (_, pi0), model in SETS["held out"].items() if pi0 < 0.9]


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


def _z(p):
    return stats.norm.isf(p / 2)


# The chance that a result is reported. The check was tuned on the first two that are not one step.
ONE_STEP = {"none": lambda p: 1, "one step": lambda p: np.where(p <= 0.05, 1, 0.2)}
GRADUAL = {
    "gradual": lambda p: 0.2 + 0.8 / (1 + np.exp(-(_z(p) - 1.8) / 0.15)),
    "near misses": lambda p: np.where(p <= 0.05, 1, 0.02 + 0.4 * np.exp(-(p - 0.05) / 0.03)),
    "two steps": lambda p: np.select([p <= 0.05, p <= 0.1], [1, 0.4], 0.15),
    "linear in z": lambda p: np.clip(0.2 + (_z(p) - 1.4), 0.2, 1),
    "very gradual": lambda p: 0.2 + 0.8 / (1 + np.exp(-(_z(p) - 2) / 0.5)),
}


def reported(rng, m, chance, df=None):
    """m reported tests. 60% of those run are null, and articles of four share a sample's luck."""
    n = 16 * m
    null, article = rng.random(n) < 0.6, np.arange(n) // 4
    z = ~null * rng.gamma(4, 0.7, n) + (rng.normal(size=n) + rng.normal(size=n)[article]) / 2**0.5
    p = 2 * (stats.t.sf(abs(z) / np.sqrt(rng.chisquare(df, n) / df), df) if df else Z.sf(abs(z)))
    table = pd.DataFrame({"p": p, "is_null": null, "article": article})
    return table[rng.random(n) < chance(p)].iloc[:m]


def misfit(chance, m, draws, df=None):
    """How often "auto" warns, and how often its interval misses the truth without a warning."""
    warned, silent = [], []
    for rng in map(np.random.default_rng, range(draws)):
        table = reported(rng, m, chance, df)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            row = table.lfdr.summary(selection_ratio="auto", confidence=0.95, cluster="article")
        truth = table.query("p <= 0.05")["is_null"].mean()
        warned.append(bool(caught))
        silent.append(not caught and row["fdr_significant_upper"].item() < truth)
    return {"warns": np.mean(warned), "misses in silence": np.mean(silent)}


def misfits(draws):
    models = {(name, 0): chance for name, chance in (ONE_STEP | GRADUAL).items()}
    models |= {(name, 4): chance for name, chance in ONE_STEP.items()}
    found = {
        (*key, m): misfit(chance, m, draws, key[1])
        for key, chance in models.items()
        for m in (300, 3000, 10_000)
    }
    return pd.DataFrame(found).T.rename_axis(["selection", "df", "m"]).unstack()
