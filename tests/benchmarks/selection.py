"""selection_ratio="auto" against simulated truth."""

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
