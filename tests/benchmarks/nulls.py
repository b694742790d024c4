"""The empirical null against simulated truth, and against R's fdrtool on z."""

import subprocess
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

NULLS = [(-0.2, 0.8), (0.0, 1.0), (0.3, 1.3)]
SHIFT = 3.0


def draw(m, draws, mean, sd, share, sides, rng, shift=SHIFT):
    """Families of z, with each test's true local FDR."""
    rng = np.random.default_rng(rng)
    sign = rng.choice([1, -1][:sides], m * draws)
    standard = rng.standard_normal(m * draws) + shift * sign * (rng.random(m * draws) < share)
    real = np.mean([stats.norm.pdf(standard - s * shift) for s in [1, -1][:sides]], axis=0)
    truth = 1 / (1 + share / (1 - share) * real / stats.norm.pdf(standard))
    columns = {"z": mean + sd * standard, "standard": standard, "truth": truth}
    return pd.DataFrame(columns | {"draw": np.arange(m * draws) // m})


def fdrtool(z, m):
    code = (
        "a <- commandArgs(TRUE); z <- matrix(readBin(a[1], 'double', file.size(a[1]) / 8), "
        "as.integer(a[2]));f <- function(x) fdrtool::fdrtool(x, plot = FALSE, verbose = "
        "FALSE)$lfdr;writeBin(as.vector(apply(z, 2, f)), a[1])"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "z"
        z.to_numpy().tofile(path)
        subprocess.run(["Rscript", "-e", code, path, str(m)], check=True, capture_output=True)
        return np.fromfile(path)


def cell(m, draws, mean, sd, share, sides, rng, with_r=False):
    """Squared errors, and the coverage of the null's intervals."""
    tests = draw(m, draws, mean, sd, share, sides, rng)
    tables = {
        "empirical": tests.lfdr.add_p_value(z="z", null="empirical", by="draw"),
        "known": tests.lfdr.add_p_value(z="standard").assign(direction=np.sign(tests["standard"])),
    }
    fits = {
        name: table.lfdr.local_fdr(by=["draw", "direction"], method="smooth")
        for name, table in tables.items()
    }
    fits |= {"fdrtool": fdrtool(tests["z"], m)} if with_r else {}
    found = {name: np.mean((fit - tests["truth"]) ** 2) for name, fit in fits.items()}
    table = tests.lfdr.empirical_null(z="z", by="draw")
    for name, truth in (("mean", mean), ("sd", sd)):
        found[f"{name} covered"] = (
            table[f"null_{name}_lower"].le(truth) & table[f"null_{name}_upper"].ge(truth)
        ).mean()
    return found


def errors(with_r, sizes=((1000, 40), (10_000, 15))):
    """Per size: error ratios as geometric means over cells, and coverage."""
    grid = product(sizes, NULLS, (0.05, 0.1, 0.2), (1, 2))
    cells = pd.DataFrame(
        {
            (m, *null, share, sides): cell(m, draws, *null, share, sides, seed, with_r)
            for seed, ((m, draws), null, share, sides) in enumerate(grid)
        }
    ).T.rename_axis(["m", "mean", "sd", "share", "sides"])
    for other in ["known"] + ["fdrtool"] * with_r:
        cells[f"over {other}"] = cells["empirical"] / cells[other]
    return cells
