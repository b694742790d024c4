"""Accuracy against simulated truth: python -m tests.benchmarks.accuracy

The R peers are included where Rscript has qvalue and fdrtool. The tests call the same functions
with fewer draws.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pdlfdr
from pdlfdr.simulate import TwoGroups
from tests import reference
from tests.benchmarks import report
from tests.benchmarks.models import HELD_OUT, LARGE_HELD_OUT, SETS, Z

OURS = ["isotonic", "smooth"]
PEERS = ["statsmodels", "qvalue", "fdrtool"]
POINTS = [0.005, 0.05, 0.2, 0.5]
INTERVAL_MODELS = {
    "Beta(0.5, 2.3), pi0 0.5": TwoGroups(0.5),
    "Beta(0.5, 2.3), pi0 0.75": TwoGroups(0.75),
    "Beta(0.5, 2.3), pi0 0.9": TwoGroups(0.9),
    "|z| shift 2.5, pi0 0.8": TwoGroups(0.8, stats.norm(2.5), null=Z, two_sided=True),
}


def families(model, m, draws, rng=0):
    return model.sample(m * draws, rng).assign(draw=np.arange(m * draws) // m)


def has_r():
    check = ["Rscript", "-e", "library(qvalue); library(fdrtool)"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_peers(p, names):
    """Each peer's local FDR for an array with a row per family."""
    found = {}
    if "statsmodels" in names:
        from statsmodels.stats.multitest import local_fdr_correction

        found["statsmodels"] = np.concatenate([local_fdr_correction(row).lfdr for row in p])
    if "qvalue" in names:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "p"
            p.tofile(path)
            command = ["Rscript", Path(__file__).with_name("peers.R"), path, str(p.shape[1])]
            subprocess.run(command, check=True, capture_output=True)
            found |= {name: np.fromfile(f"{path}.{name}") for name in PEERS[1:]}
    return found


def cell(model, m, draws, peers, rng=0):
    """Mean squared errors, and how our methods fare among the tests that they put at 0.2 or less.

    A peer is scored on the draws where it runs.
    """
    tests = families(model, m, draws, rng)
    p = tests["p_value"].to_numpy()
    fits = {name: pdlfdr.local_fdr(p, by=tests["draw"], method=name) for name in OURS}
    truth, others = model.isotonized(p), run_peers(p.reshape(draws, m), peers)
    found = {name: np.nanmean((fit - truth) ** 2) for name, fit in (fits | others).items()}
    for name, fit in fits.items():
        chosen = fit <= 0.2
        found[f"{name} chosen"] = chosen.sum()
        found[f"{name} excess"] = np.sum(model.local_fdr(p[chosen]) - fit[chosen])
    return found


def errors(peers):
    cells = {
        (group, m, *name): cell(model, m, draws, peers, seed)
        for group, models in SETS.items()
        for m, draws in ((300, 200), (5000, 40))
        for seed, (name, model) in enumerate(models.items())
    }
    return pd.DataFrame(cells).T.rename_axis(["set", "m", "model", "pi0"])


def large(models, sizes=((50_000, 8), (200_000, 3), (1_000_000, 2))):
    """The smooth fit's squared error over the isotonic fit's, on every 20th test."""
    ratios = {}
    for m, draws in sizes:
        for name, model in models.items():
            errors = np.zeros(2)
            for seed in range(draws):
                p = model.sample(m, seed)["p_value"].to_numpy()
                truth = model.isotonized(p[::20])
                errors += [
                    np.mean((pdlfdr.fit(p, method=one)(p[::20]) - truth) ** 2) for one in OURS
                ]
            ratios[name, m] = errors[1] / errors[0]
    return pd.Series(ratios).unstack(sort=False)


def coverage(model, draws, m=3000, **options):
    """The coverage and the mean width of the 95% interval at each of POINTS, and in summary."""
    tests, rows = families(model, m, draws), {}
    for t in POINTS:
        table = tests.lfdr.summary(by="draw", confidence=0.95, significance=t, **options)
        rows[f"local FDR at {t}"] = _covers(table, "local_fdr_at_significance", model.isotonized(t))
        if t == 0.05:
            rate = _covers(table, "fdr_significant", model.pi0 * t / model.cdf(t))
    rows |= {"fdr_significant": rate, "pi0": _covers(table, "pi0", model.pi0)}
    return pd.DataFrame(rows, index=["coverage", "width"]).T


def top_coverage(model, m, draws):
    """Coverage of the smallest p-value and among the discoveries, and the mean width."""
    table = families(model, m, draws).lfdr.calibrate(by="draw", confidence=0.95, alpha=0.2)
    truth, lower, upper = (
        model.isotonized(table["p_value"]),
        table["local_fdr_lower"],
        table["local_fdr_upper"],
    )
    covered = (lower <= truth) & (truth <= upper)
    return {
        "top hit": covered[table.groupby("draw")["p_value"].idxmin()].mean(),
        "discoveries": covered[table["reject"]].mean(),
        "width": (upper - lower).mean(),
    }


def _covers(table, column, truth):
    lower, upper = table[f"{column}_lower"], table[f"{column}_upper"]
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(upper - lower)


def clustered_tests(draws, articles=400, size=8):
    """Families whose articles' z statistics correlate at 0.7 and share a truth; and their model."""
    rng, model = np.random.default_rng(0), TwoGroups(0.6, stats.norm(3), null=Z, two_sided=True)
    article = np.arange(draws * articles).repeat(size)
    shared = np.sqrt(0.7) * rng.standard_normal(draws * articles) + 3 * (
        rng.random(draws * articles) > 0.6
    )
    z = shared[article] + np.sqrt(0.3) * rng.standard_normal(len(article))
    tests = pd.DataFrame({"z": z, "article": article, "draw": article // articles})
    return tests.lfdr.add_p_value(z="z"), model


def clustered_coverage(draws):
    """Coverage in summary, and among the discoveries."""
    tests, model = clustered_tests(draws)
    truth = model.isotonized(tests["p_value"])
    truths = {"pi0": 0.6, "fdr_significant": 0.6 * 0.05 / model.cdf(0.05)}
    truths["local_fdr_at_significance"] = model.isotonized(0.05)
    found = {}
    for cluster in (None, "article"):
        table = tests.lfdr.summary(by="draw", confidence=0.95, cluster=cluster)
        found[f"cluster={cluster}"] = {
            c: _covers(table, c, truth)[0] for c, truth in truths.items()
        }
        rows = tests.lfdr.calibrate(by="draw", confidence=0.95, alpha=0.2, cluster=cluster)
        hits = rows["reject"]
        found[f"cluster={cluster}"]["discoveries"] = _covers(rows[hits], "local_fdr", truth[hits])[
            0
        ]
    return pd.DataFrame(found)


def reliability_coverage(model, m, draws, bandwidth=None, **options):
    """The share of the diagram's 95% intervals for the p-value that hold the true null rate."""
    edges, weight = np.linspace(0, 1, 11), np.eye(10)
    if bandwidth is not None:
        edges = np.linspace(0, 1, 4001)
        weight = reference.reflected_kernel(
            np.arange(101) / 100, (edges[1:] + edges[:-1]) / 2, bandwidth
        )
    truth = model.pi0 * (weight @ np.diff(edges)) / (weight @ np.diff(model.cdf(edges)))
    table = families(model, m, draws).lfdr.reliability(
        by="draw", score="p_value", bandwidth=bandwidth, **options
    )
    return _covers(table, "null_rate", np.tile(truth, draws))[0]


SIMILAR = [TwoGroups(pi0) for pi0 in np.linspace(0.5, 0.9, 30)]
_SHAPES = [(0.2, 6), (0.9, 3), (0.5, 2.3), (0.1, 4), (0.4, 1.5)]
UNLIKE = [TwoGroups(model.pi0, _SHAPES[i % 5]) for i, model in enumerate(SIMILAR)]
DIFFERENT = [
    TwoGroups(pi0, shape)
    for pi0, shape in [
        (0.2, (0.2, 6)),
        (0.4, (0.9, 3)),
        (0.6, (0.5, 2.3)),
        (0.8, (0.1, 4)),
        (0.97, (0.5, 2.3)),
    ]
]


def shrinkage(models, m, draws, method):
    """The mean squared error with shrink=True, over that of separate fits."""
    rng, total = np.random.default_rng(0), np.zeros(2)
    for _ in range(draws):
        p = np.array([model.sample(m, rng)["p_value"] for model in models])
        truth = np.array([model.isotonized(row) for model, row in zip(models, p, strict=True)])
        by = np.arange(len(models))[:, None]
        fits = [pdlfdr.local_fdr(p, by=by, method=method, shrink=flag) for flag in (True, False)]
        total += [np.mean((fit - truth) ** 2) for fit in fits]
    return total[0] / total[1]


def against_the_peers(arguments):
    peers = PEERS if has_r() else PEERS[:1]
    print("Peers:", ", ".join(peers))

    cells = errors(peers)
    if arguments.save_peers:
        heading = (
            "# Errors on simulated data: python -m tests.benchmarks.accuracy --save-peers FILE\n"
        )
        arguments.save_peers.write_text(heading + cells[peers].to_csv(float_format="%.4g"))
    ratio = cells[OURS].div(cells[peers].min(axis=1), axis=0)
    sums = cells.groupby(["set", "m"], sort=False).sum()
    overall = np.exp(np.log(ratio).groupby(["set", "m"], sort=False).mean())
    overall["smooth, worst cell"] = ratio["smooth"].groupby(["set", "m"]).max()
    for name in OURS:
        overall[f"{name} excess"] = sums[f"{name} excess"] / sums[f"{name} chosen"]
        ratio[f"{name} excess"] = cells[f"{name} excess"] / cells[f"{name} chosen"]
    if arguments.cells:
        report.table("Every cell", ratio.join(cells["smooth chosen"]))
    report.table(
        "Error over the best peer's (geometric mean), and true less stated null share at <= 0.2",
        overall,
    )
    by_pi0 = cells.groupby(
        ["m", pd.cut(cells.index.get_level_values("pi0"), [0, 0.85, 0.99, 1])]
    ).sum()
    excess = {name: by_pi0[f"{name} excess"] / by_pi0[f"{name} chosen"] for name in OURS}
    report.table("That excess by pi0", pd.DataFrame(excess).join(by_pi0["smooth chosen"]))


def intervals(arguments):
    alternatives = {
        "z, shift 2.5": (stats.norm(2.5), {"null": Z}),
        **{
            name: HELD_OUT[name]
            for name in ("|z|, exponential effects", "chi-square(3)", "|t(5)|, shift 3.7")
        },
        "Beta(0.5, 2.3)": ((0.5, 2.3), {}),
    }
    top = {
        (share, m, name): top_coverage(TwoGroups(1 - share, alternative, **options), m, draws)
        for share in (0.01, 0.05, 0.2, 0.4)
        for m, draws in ((300, 1000), (1500, 400), (20_000, 60))
        for name, (alternative, options) in alternatives.items()
    }
    top = pd.DataFrame(top).T.rename_axis(["real", "m", "model"])
    report.table(
        "Coverage at the top, over five alternatives",
        top.groupby(["real", "m"]).agg(["min", "mean", "max"]),
    )
    report.table("Mean width at m = 1,500", top.xs(1500, level="m")["width"].unstack())
    for title, given in (("given", True), ("estimated", False)):
        tables = {
            name: coverage(model, 1000, pi0=model.pi0 if given else "auto").T
            for name, model in INTERVAL_MODELS.items()
        }
        report.table(f"95% intervals, m = 3,000, pi0 {title}", pd.concat(tables))
    report.table("Coverage with dependent tests", clustered_coverage(1000))
    diagram = {
        (name, m): {
            "bins": reliability_coverage(model, m, 500, pi0=model.pi0),
            "bandwidth 0.05": reliability_coverage(model, m, 500, 0.05, pi0=model.pi0),
            "bins, pi0 estimated": reliability_coverage(model, m, 500),
        }
        for name, model in INTERVAL_MODELS.items()
        for m in (300, 3000)
    }
    report.table("Coverage in the reliability diagram", pd.DataFrame(diagram).T)


def pooling(arguments):
    shrunk = {
        method: {
            "30 groups of 120": shrinkage(SIMILAR, 120, 50, method),
            "the same, with five alternatives": shrinkage(UNLIKE, 120, 50, method),
            "5 groups of 20,000": shrinkage(DIFFERENT, 20_000, 50, method),
        }
        for method in OURS
    }
    report.table("Error with shrink=True over that of separate fits", pd.DataFrame(shrunk))


def main():
    from tests.benchmarks import (
        advice,
        alarms,
        choosing,
        covariates,
        effects,
        nulls,
        pairs,
        ranges,
        selection,
    )

    def warnings_(arguments):
        print(f"\nFalse alarms: {alarms.false_alarms((100, 500, 3000, 20_000), 10):.4f}")
        print(f"Of 200 calls of each kind:\n{alarms.by_kind_of_call(200)}")
        report.table("Power of the warnings", alarms.power((1000, 5000, 20_000), 200))
        report.table("The share of false discoveries, on following the advice", advice.table(10))

    def selection_(arguments):
        report.table("Gradual selection", selection.gradual(60))
        report.table(
            'selection_ratio="auto", held-out models', selection.errors(selection.HELD_OUT)
        )
        plain = [model for model in selection.HELD_OUT if model not in selection.HUMPED]
        report.table("The same, without a sharp hump", selection.errors(plain))
        report.table(
            "The same, tuned-on models",
            selection.errors(selection.TUNED_ON, ((1000, 300), (10_000, 60))),
        )

    def ranges_(arguments):
        found = {
            m: {"rounding": ranges.mixed_rounding(30, method=m), **ranges.discrete(30, method=m)}
            for m in OURS
        }
        found["p <= .05 alone"] = {"rounding": ranges.mixed_rounding(30, selected_below=0.05)}
        report.table("Mixed rounding, and discrete tests", pd.DataFrame(found))

    def covariates_(arguments):
        models = covariates.HELD_OUT
        for m in (500, 5000):
            found = covariates.errors(models, m, 20)
            found.loc["geometric mean", "over pooled"] = stats.gmean(found["over pooled"])
            report.table(f"covariates=, held-out models, m = {m}", found)
        print(covariates.noise(200))
        report.table("Interactions", covariates.errors(covariates.INTERACTING, 5000, 10))
        cells = {
            (name, k): covariates.intervals(one, 5, cluster_size=k)
            for name, one in models.items()
            for k in (1, 10)
        }
        report.table("Intervals, by cluster size", pd.DataFrame(cells).T)
        worlds = (covariates.linked_variants, covariates.smooth_map, covariates.articles)
        report.table(
            "Dependence", pd.DataFrame({w.__name__: covariates.dependence(w, 20) for w in worlds})
        )
        gaps = {
            name: [covariates.diagram_gap(one, 40_000, s) for s in range(3)]
            for name, one in models.items()
        }
        report.table("The largest gap between the diagrams, in three draws", pd.DataFrame(gaps))
        if shutil.which("Rscript") and not subprocess.call(
            ["Rscript", "-e", "loadNamespace('IHW')"]
        ):
            report.table("Against IHW", covariates.against_ihw(models, 3))

    def effects_(arguments):
        report.table("add_effects, held-out models", effects.errors(effects.HELD_OUT))
        print("\nSure signs in noise:", effects.sure_signs_in_noise(300, 1000))
        report.table("Small families, held out", effects.small_families(effects.SMALL_HELD_OUT))
        report.table("The share of calls that warn", effects.alarms(40, (100, 1500)))
        held_out = effects.HELD_OUT.items()
        rates = {name: effects.rates_in_units(model, 1500, 50) for name, model in held_out}
        report.table("Coverage of the rates, with unequal errors", pd.DataFrame(rates).T)
        again = {
            (k, name): effects.repeats(one, 2000, k) for k in (0.3, 2) for name, one in held_out
        }
        report.table("Planned repeats", pd.DataFrame(again).T)
        by_df = {df: effects.few_degrees_of_freedom(df) for df in (2, 4, 10)}
        report.table("Few degrees of freedom", pd.DataFrame(by_df))
        for options in (
            {"selection_ratio": 5},
            {"selection_ratio": 5, "clustered": True},
            {"selection_ratio": "auto"},
            {"selected_below": 0.05},
            {},
        ):
            report.table(f"replicability with {options}", effects.literatures(100, **options))

    def nulls_(arguments):
        cells = nulls.errors(has_r(), ((1000, 100), (10_000, 40)))
        ratios, covered = np.log(cells.filter(like="over ")), cells.filter(like="covered")
        report.table("The empirical null: error", np.exp(ratios.groupby("m").agg(["mean", "max"])))
        report.table(
            "Its coverage",
            covered.groupby(["m", "share", "sides"]).mean().groupby("m").agg(["mean", "min"]),
        )

    def choosing_(arguments):
        settings = {"alike": choosing.ALIKE, "unlike": choosing.UNLIKE}
        report.table(
            "compare",
            pd.DataFrame({name: choosing.choices(*one, 100) for name, one in settings.items()}),
        )
        report.table("Rejected at 5%", choosing.verdicts(2000))
        report.table("The exact posterior", choosing.right_scores(200))
        report.table("With dependent tests", choosing.clustered_verdicts(500).to_frame())

    parts = {"peers": against_the_peers, "intervals": intervals, "pooling": pooling}
    parts |= {
        "warnings": warnings_,
        "selection": selection_,
        "ranges": ranges_,
        "covariates": covariates_,
        "effects": effects_,
        "large": lambda _: report.table("Smooth over isotonic, held out", large(LARGE_HELD_OUT)),
        "power": lambda _: report.table("Rejections, by size of error and m", choosing.powers(400)),
        "nulls": nulls_,
        "choosing": choosing_,
        "pairs": lambda _: report.table("Overconfidence, by pair of options", pairs.errors(5)),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--cells", action="store_true", help="print every cell too")
    parser.add_argument("--save-peers", type=Path, help="write the peers' errors, for the tests")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    report.machine("statsmodels")
    for name in arguments.parts or parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
