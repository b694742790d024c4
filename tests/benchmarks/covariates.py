"""covariates= against simulated truth, and against IHW where R has it."""

import subprocess
import tempfile
import time

import numpy as np
import pandas as pd
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import pdlfdr
from tests.benchmarks.effects import quietly


def _flat(value):
    return lambda x: np.full(len(x), value)


# The share of real effects and their size in z, as functions of uniform covariates; how many
# covariates there are; and the number of sides.
TUNED_ON = {
    "logistic": (lambda x: expit(-2 + 5 * (x[:, 0] - 0.5)), _flat(2.5), 1, 1),
    "wave": (lambda x: 0.25 + 0.22 * np.sin(4 * np.pi * x[:, 0]), _flat(3), 1, 2),
    "step": (lambda x: np.where(x[:, 0] > 0.7, 0.5, 0.04), _flat(2.5), 3, 1),
    "patch": (lambda x: np.where((x[:, :2] > 0.55).all(axis=1), 0.7, 0.03), _flat(2.5), 2, 1),
    "strength": (_flat(0.3), lambda x: 1.5 + 3 * x[:, 0], 1, 2),
    "both": (lambda x: expit(-1.5 + 4 * (x[:, 0] - 0.5)), lambda x: 1.8 + 2 * x[:, 1], 6, 1),
}
# These played no part in choosing the constants. Do not tune on them.
HELD_OUT = {
    "probit": (lambda x: expit(-2.5 + 1.3 * stats.norm.ppf(x[:, 0])), _flat(3.2), 4, 2),
    "bump": (lambda x: 0.03 + 0.6 * np.exp(-((x[:, 0] - 0.4) ** 2) / 0.02), _flat(2.2), 2, 1),
    "two steps": (lambda x: np.array([0.05, 0.4, 0.15])[(3 * x[:, 0]).astype(int)], _flat(3), 1, 2),
    "disc": (lambda x: np.where(np.hypot(*(x[:, :2] - 0.5).T) < 0.27, 0.6, 0.05), _flat(3), 3, 2),
    "sum of three": (lambda x: expit(-6.5 + 3 * x[:, :3].sum(axis=1)), _flat(2.7), 6, 1),
    "sample size": (_flat(0.4), lambda x: 5 * np.sqrt(0.05 + x[:, 0]), 2, 2),
    "opposed": (lambda x: 0.5 - 0.45 * x[:, 0], lambda x: 2 + 2 * x[:, 0], 1, 1),
}


# Covariates that do not add up.
INTERACTING = {
    "either": (lambda x: np.where((x[:, :2] > 0.7).any(axis=1), 0.5, 0.01), _flat(2.8), 2, 2),
    "one of two": (
        lambda x: np.where((x[:, 0] > 0.5) ^ (x[:, 1] > 0.5), 0.45, 0.03),
        _flat(3),
        3,
        2,
    ),
    "ridge": (lambda x: 0.02 + 0.6 * np.exp(-((x[:, 0] - x[:, 1]) ** 2) / 0.04), _flat(2.7), 2, 1),
}


def draw(model, m, rng, cluster_size=1):
    """A table with the covariates, p, is_null and the true local FDR; and the covariates' names."""
    share, size, k, sides = model
    x = rng.random((m, k))[np.arange(m) // cluster_size]
    share, size = share(x), size(x)
    real = rng.random(m) < share
    noise = rng.normal(size=m)
    if cluster_size > 1:  # a cluster shares its covariates and half of its noise
        noise = (noise + rng.normal(size=m)[np.arange(m) // cluster_size]) / 2**0.5
    z = noise + real * size
    ratio = np.exp(-(size**2) / 2) * (np.exp(size * z) if sides == 1 else np.cosh(size * z))
    p = stats.norm.sf(z) if sides == 1 else 2 * stats.norm.sf(abs(z))
    table = pd.DataFrame(x).add_prefix("x")
    truth = (1 - share) / (1 - share + share * ratio)
    return table.assign(p=p, is_null=~real, truth=truth, prior=1 - share), list(table)


def cell(model, m, draws):
    """The squared error over the pooled smooth fit's, and the overconfidence of the discoveries."""
    rows = []
    for rng in map(np.random.default_rng, range(draws)):
        table, names = draw(model, m, rng)
        fits = (
            table.lfdr.local_fdr(covariates=names, null="theoretical"),
            table.lfdr.local_fdr(method="smooth"),
        )
        found = fits[0] <= 0.2
        errors = [((fit - table["truth"]) ** 2).mean() for fit in fits]
        rows.append([*errors, (table["truth"] - fits[0])[found].sum(), found.sum()])
    ours, pooled, excess, found = np.sum(rows, axis=0)
    return {"over pooled": ours / pooled, "overconfidence": excess / max(found, 1)}


def errors(models, m, draws):
    return pd.DataFrame({name: cell(model, m, draws) for name, model in models.items()}).T


def noise(draws, m=5000):
    """With only nulls and five covariates, the share of runs with a discovery; and with effects,
    the discoveries with a useless covariate over those without."""
    runs, counts = [], np.zeros(2)
    for rng in map(np.random.default_rng, range(draws)):
        table, names = draw((_flat(0), _flat(0), 5, 1), m, rng)
        runs.append((table.lfdr.local_fdr(covariates=names) <= 0.2).any())
        table, names = draw((_flat(0.15), _flat(2.5), 1, 2), m, rng)
        for i, how in enumerate(({"covariates": names}, {"method": "smooth"})):
            counts[i] += (pdlfdr.local_fdr(table, **how) <= 0.2).sum()
    return {
        "runs with a discovery": np.mean(runs),
        "with a useless covariate": counts[0] / counts[1],
    }


def diagram_gap(model, m, seed):
    """The largest gap between the diagrams without and with labels, in bins of 400 or more."""
    table, names = draw(model, m, np.random.default_rng(seed))
    free, known = (
        table.lfdr.reliability(covariates=names, score="local_fdr", labels=y)
        for y in (None, "is_null")
    )
    return (free["null_rate"] - known["null_rate"])[free["n"] >= 400].abs().max()


_IHW = """d <- read.csv(commandArgs(TRUE)[1]); suppressMessages(library(IHW))
cat(adj_pvalues(ihw(d$p, d$x0, alpha = 0.1)) <= 0.1, sep = "\\n")"""


def against_ihw(models, draws, m=5000):
    """Real effects found at an FDR of 0.1 with the first covariate, and the share of false ones."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, model in models.items():
            for rng in map(np.random.default_rng, range(draws)):
                table = draw(model, m, rng)[0]
                table.to_csv(file := f"{folder}/tests.csv")
                printed = subprocess.check_output(["Rscript", "-e", _IHW, file], text=True)
                lists = {
                    "IHW": np.array(printed.split()) == "TRUE",
                    "ours": table.lfdr.q_value(covariates="x0") <= 0.1,
                }
                for method, found in lists.items():
                    null = table["is_null"][found]
                    rows.append(
                        {
                            "model": name,
                            "method": method,
                            "true": (~null).sum(),
                            "false": null.mean(),
                        }
                    )
    return pd.DataFrame(rows).groupby(["method", "model"]).mean().unstack(0)


def intervals(model, draws, m=5000, cluster_size=1):
    """Coverage and mean width where the truth is under 0.5, and the time over that of the fit."""
    parts, times = [], np.zeros(2)
    for rng in map(np.random.default_rng, range(draws)):
        table, names = draw(model, m, rng, cluster_size)
        cluster = table.index // cluster_size if cluster_size > 1 else None
        for i, level in enumerate((None, 0.95)):
            start = time.perf_counter()
            how = {"covariates": names, "cluster": cluster, "confidence": level}
            result = quietly(pdlfdr.calibrate, table, **how)[0]
            times[i] += time.perf_counter() - start
        parts.append(result)
    t = pd.concat(parts)
    figures = {"time": times[1] / times[0]}
    for name, truth in (("local_fdr", "truth"), ("prior_null", "prior")):
        own = t[t[truth] < 0.5]
        lower, upper = own[f"{name}_lower"], own[f"{name}_upper"]
        figures |= {f"{name} covers": own[truth].between(lower, upper).mean()}
        figures |= {f"{name} width": (upper - lower).mean()}
    return figures


def _tests(z, null, **columns):
    return pd.DataFrame({"p": 2 * stats.norm.sf(abs(z)), "is_null": null, **columns})


def linked_variants(rng, share, m=10_000):
    block = np.arange(m) // 50
    null = rng.random(m) >= share
    z = 0.8**0.5 * rng.normal(size=m)[block] + 0.2**0.5 * rng.normal(size=m) + 3 * ~null
    return _tests(z, null, x=np.arange(m), block=block), ["x"]


def smooth_map(rng, share, n=80):
    noise = gaussian_filter(rng.normal(size=(n, n)), 4, mode="wrap").ravel() * 8 * np.sqrt(np.pi)
    null = rng.random(n * n) >= share
    x, y = np.indices((n, n)).reshape(2, -1)
    return _tests(noise + 3 * ~null, null, x=x, y=y, block=x // 20 * 4 + y // 20), ["x", "y"]


def articles(rng, share, n=300):
    block = np.arange(n).repeat(np.ceil(rng.lognormal(2.2, 1, n)).astype(int))
    null = rng.random(len(block)) >= share
    z = (rng.normal(size=n)[block] + rng.normal(size=len(block))) / 2**0.5 + 3 * ~null
    journal = rng.integers(20, size=n).astype(str)
    return _tests(z, null, x=rng.random(n)[block], y=journal[block], block=block), ["x", "y"]


def dependence(world, draws):
    """With cluster=: runs of noise with a discovery, and the false share with 5% effects.

    Without it: runs of noise with ten discoveries and no warning.
    """
    noisy, silent, false = [], [], []
    for rng in map(np.random.default_rng, range(draws)):
        table, names = world(rng, 0)
        noisy.append(
            quietly(pdlfdr.q_value, table, covariates=names, cluster="block")[0].min() <= 0.1
        )
        q, said = quietly(pdlfdr.q_value, table, covariates=names)
        silent.append((q <= 0.1).sum() >= 10 and not said)
        table, names = world(rng, 0.05)
        q = quietly(pdlfdr.q_value, table, covariates=names, cluster="block")[0]
        false += table["is_null"][q <= 0.1].tolist()
    return {"noise found": np.mean(noisy), "silent": np.mean(silent), "false share": np.mean(false)}
