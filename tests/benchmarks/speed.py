"""Time and memory, as ratios to statsmodels in the same run: python -m tests.benchmarks.speed

A time is the best of several runs. Memory is the peak that tracemalloc sees, the result included.
"""

import io
import subprocess
import sys
import timeit
import tracemalloc
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr
from statsmodels.stats.multitest import local_fdr_correction

import pdlfdr
from pdlfdr.stats.arrays.segments import log_sum_exp
from pdlfdr.stats.effects.likelihood import quick_ndtr
from tests import reference
from tests.benchmarks import report

SHAPES = {
    "random": lambda p: p,
    "sorted": np.sort,
    "reversed": lambda p: np.sort(p)[::-1].copy(),
    "all tied": lambda p: np.full(len(p), 0.3),
    "rounded": lambda p: p.round(2),
}


def seconds(call, repeat=3, number=1):
    return min(timeit.repeat(call, repeat=repeat, number=number)) / number


def peak(call):
    tracemalloc.start()
    call()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def peer(p):
    return local_fdr_correction(np.asarray(p)).lfdr


def kernels():
    """The home-made kernels, which stay only while they are faster than SciPy's."""
    x = np.random.default_rng(0).normal(size=(8, 4000, 30))
    pairs = {
        "log_sum_exp": (partial(log_sum_exp, x, 0), partial(logsumexp, x, 0)),
        "quick_ndtr": (partial(quick_ndtr, x), partial(ndtr, x)),
    }
    return pd.Series({name: seconds(ours) / seconds(its) for name, (ours, its) in pairs.items()})


def against_the_peer():
    large, small = (reference.draw(m)[0] for m in (10**7, 10**3))
    table = pd.DataFrame({"p": large})
    theirs, their_bytes = seconds(partial(peer, large)), peak(partial(peer, large)) / 1e7
    rows = {
        name: (seconds(call, 5), theirs, peak(call) / 1e7, their_bytes)
        for name, call in [
            ("local_fdr, 10^7 tests", partial(pdlfdr.local_fdr, large)),
            ("calibrate, 10^7 tests", table.lfdr.calibrate),
        ]
    }
    for power in (4, 5):
        n = 10**power
        groups = table.iloc[: 20 * n].assign(g=np.random.default_rng(0).permutation(20 * n) // 20)
        rows[f"calibrate, 10^{power} groups of 20"] = (
            seconds(partial(groups.lfdr.calibrate, by="g"), 5),
            seconds(partial(groups.groupby("g")["p"].transform, peer), 7 - power - 1),
        )
    rows["local_fdr, 10^3 tests"] = [
        seconds(partial(function, small), 9, 300) for function in (pdlfdr.local_fdr, peer)
    ]
    imports = [
        [
            seconds(partial(subprocess.run, [sys.executable, "-c", code], check=True), 1)
            for code in ("import pdlfdr", "import pandas, xarray")
        ]
        for _ in range(15)
    ]
    rows["import (peer: pandas, xarray)"] = np.min(imports, axis=0)
    result = pd.DataFrame(map(tuple, rows.values()), list(rows))
    result.columns = ["seconds", "peer", "bytes per test", "peer's"]
    return result.assign(**{"times faster": result["peer"] / result["seconds"]})


def many_groups():
    """Times over that of "the loop": groupby.transform with the peer, on 2,000 groups of 20."""
    table = pd.DataFrame({"p": reference.draw(40_000)[0], "g": np.arange(40_000) % 2000})
    table["article"] = table.index // 8000
    on = partial(partial, by="g")
    calls = {
        "calibrate": on(table.lfdr.calibrate),
        "evaluate": on(table.lfdr.evaluate),
        "assess(bandwidth=0.1)": on(table.lfdr.assess, bandwidth=0.1),
        'local_fdr(method="smooth")': on(table.lfdr.local_fdr, method="smooth"),
        "calibrate(confidence=, cluster=)": on(
            table.lfdr.calibrate, confidence=0.95, cluster="article"
        ),
        "calibrate(selection_ratio=3)": on(table.lfdr.calibrate, selection_ratio=3),
        'calibrate(selection_ratio="auto")': on(table.lfdr.calibrate, selection_ratio="auto"),
        "evaluate(confidence=)": on(table.lfdr.evaluate, confidence=0.95),
    }
    loop = partial(table.groupby("g")["p"].transform, peer)
    rows = {name: (seconds(call, 5), seconds(loop, 5)) for name, call in calls.items()}
    times = pd.DataFrame(rows, ["seconds", "the loop"]).T
    return times.assign(ratio=times["seconds"] / times["the loop"])


def literature(n_families, size):
    """Estimates whose share of real effects rises with x, and five covariates of no use."""
    rng, m = np.random.default_rng(0), n_families * size
    x, se = rng.random(m), rng.lognormal(0, 0.4, m)
    b = rng.normal((rng.random(m) < 0.1 + 0.4 * x) * rng.normal(0, 3, m), se)
    table = pd.DataFrame({"b": b, "se": se, "p": 2 * ndtr(-abs(b / se)), "x": x})
    return table.assign(g=np.arange(m) % n_families, **{f"x{j}": rng.random(m) for j in range(5)})


MODELS = {
    "add_effects": lambda table: table.lfdr.add_effects(estimate="b", se="se", by="g"),
    "one covariate": lambda table: table.lfdr.calibrate(covariates="x", by="g"),
    "six covariates": lambda table: table.lfdr.calibrate(covariates=list(table.filter(like="x"))),
}


def models():
    """Times over that of the loop, or in one family over the peer's."""
    rows = {}
    for name, n, size in zip(MODELS, (1000, 120, 1), (50, 500, 10**6), strict=True):
        table = literature(n, size)
        loop = partial(table.groupby("g")["p"].transform, peer)
        theirs = loop if n > 1 else partial(peer, table["p"])
        rows[f"{name}, {n:,} x {size:,}"] = (
            seconds(partial(MODELS[name], table)),
            seconds(theirs, 7),
        )
    times = pd.DataFrame(rows, ["seconds", "the peer"]).T
    return times.assign(ratio=times["seconds"] / times["the peer"])


def growth_of_models():
    """With ten times the rows, or ten times the families."""
    rows = {}
    for name, call in MODELS.items():
        shapes = {"rows": [(1, 10**5), (1, 10**6)], "families": [(100, 200), (1000, 200)]}
        for more in ["rows"] + ["families"] * (name != "six covariates"):
            small, large = (partial(call, literature(*shape)) for shape in shapes[more])
            rows[name, more] = seconds(large, 2) / seconds(small), peak(large) / peak(small)
    return pd.DataFrame(rows, ["time", "memory"]).T


def plots():
    """Drawing and saving 18 groups, over the time of as many empty panels."""
    table = literature(18, 1500).lfdr(by="g")

    def save(draw):
        np.ravel(draw())[0].figure.savefig(io.BytesIO(), format="png")
        plt.close("all")

    empty = seconds(partial(save, lambda: plt.subplots(3, 6, figsize=(13, 8.6))[1]))
    names = ("sensitivity", "reliability", "overview")
    times = pd.Series({name: seconds(partial(save, getattr(table.plot, name))) for name in names})
    return pd.DataFrame({"seconds": times, "ratio": times / empty / [1, 1, 3]})


def parsing():
    """500,000 distinct texts, over pd.to_numeric on the bare numbers."""
    bare = pd.Series(reference.draw(500_000)[0].astype(str).astype(object))
    theirs = seconds(partial(pd.to_numeric, bare), 5)
    forms = {"bare numbers": bare, '"p = ..."': "p = " + bare}
    times = pd.Series(
        {name: seconds(partial(pdlfdr.parse_p, texts), 5) for name, texts in forms.items()}
    )
    return pd.DataFrame({"seconds": times, "ratio": times / theirs})


def growth():
    """From 10^6 to 10^7 tests. m log m grows 11.7 times."""
    rows = {}
    for shape, arrange in SHAPES.items():
        sizes = [arrange(reference.draw(m)[0]) for m in (10**6, 10**7)]
        ours = [pdlfdr.local_fdr, pdlfdr.calibrate, pdlfdr.reliability, pdlfdr.evaluate]
        for function in ours + [peer] * (shape == "random"):
            small, large = (partial(function, p) for p in sizes)
            time = seconds(large)
            rows[function.__name__, shape] = time, time / seconds(small), peak(large) / peak(small)
    return pd.DataFrame(rows, ["seconds at 10^7", "time", "memory"]).T.sort_index()


def a_million():
    p = reference.draw(10**6)[0]
    typed = pd.Series(np.char.add("p = ", p.round(4).astype(str)))
    z = pd.DataFrame({"z": np.random.default_rng(0).standard_normal(10**6)})

    se = np.random.default_rng(1).lognormal(0, 0.4, 10**6)
    informed = z["z"].to_numpy() + ~reference.draw(10**6)[1]

    def draw(plot, data):
        plot(data).figure.savefig(io.BytesIO(), format="png")
        plt.close()

    calls = {
        "calibrate": partial(pdlfdr.calibrate, p),
        'local_fdr(method="smooth")': partial(pdlfdr.local_fdr, p, method="smooth"),
        "calibrate(confidence=)": partial(pdlfdr.calibrate, p, confidence=0.95),
        'calibrate(selection_ratio="auto")': partial(pdlfdr.calibrate, p, selection_ratio="auto"),
        "add_p_value(z=)": partial(z.lfdr.add_p_value, z="z"),
        'add_p_value(null="empirical")': partial(z.lfdr.add_p_value, z="z", null="empirical"),
        "add_p_value(controls=)": partial(z.lfdr.add_p_value, z="z", controls=z.index < 10**4),
        "calibrate(covariates=)": partial(pdlfdr.calibrate, p, covariates=informed),
        "add_effects": partial(z.assign(se=se).lfdr.add_effects, estimate=informed, se="se"),
        "compare": partial(pdlfdr.compare, p),
        "compare, 20 groups": partial(pdlfdr.compare, p, by=np.arange(10**6) % 20),
        "parse_p, 10^4 distinct texts": partial(pdlfdr.parse_p, typed),
        "plot.curve": partial(draw, pdlfdr.plot.curve, p),
        "plot.overview": partial(draw, pdlfdr.plot.overview, p),
        "plot.overview of 10^3 tests": partial(draw, pdlfdr.plot.overview, p[:1000]),
    }
    times = pd.Series({name: seconds(call) for name, call in calls.items()})
    return pd.DataFrame({"seconds": times, "over the peer's": times / seconds(partial(peer, p))})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    plt.switch_backend("Agg")
    report.machine("statsmodels")
    report.table("Against local_fdr_correction", against_the_peer())
    report.table("2,000 groups of 20", many_groups())
    report.table("Covariates and effects", models())
    report.table("Their growth", growth_of_models())
    report.table("Plots", plots())
    report.table("parse_p", parsing())
    report.table("10^6 tests", a_million())
    report.table("Growth from 10^6 to 10^7 tests (m log m: 11.7)", growth())
