"""Covariates and effects on one huge family: python -m tests.benchmarks.scan

Each job reads Parquet files and writes its result to Parquet, on two workers of 4 GB on loopback.
The peer reads the same files, adds as many columns of arbitrary numbers, and writes them. With
--check the result is compared, row by row, with that of pandas, which takes about 17 GB.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import pdlfdr
from tests.benchmarks import cluster, report

ROWS = 2_500_000  # of a file
# Each job's columns, its call, and how many columns that adds.
JOBS = {
    "covariates": (["p", "x"], partial(pdlfdr.calibrate, covariates="x", null="theoretical"), 4),
    "effects": (["b", "se"], partial(pdlfdr.add_effects, estimate="b", se="se"), 6),
}


def simulate(seed):
    rng = np.random.default_rng(seed)
    x = rng.random(ROWS)
    se = rng.lognormal(-1, 0.3, ROWS)
    b = rng.normal((rng.random(ROWS) < 0.2 * x**2) * rng.normal(0, 1, ROWS), se)
    return pd.DataFrame({"p": 2 * ndtr(-abs(b / se)), "x": x, "b": b, "se": se})


def add_columns(n, table):
    return table.assign(**{f"new_{k}": table[table.columns[0]] * (k + 1.1) for k in range(n)})


def largest_error(folder, expected):
    worst, first = 0, 0
    for path in sorted(folder.glob("*.parquet"), key=lambda path: int(path.stem.split(".")[1])):
        found = pd.read_parquet(path)
        wanted = expected.iloc[first : first + len(found)]
        worst = max(worst, np.max(abs(found.to_numpy() - wanted.to_numpy())))
        first += len(found)
    assert first == len(expected)
    return worst


def measure(job, m, check):
    columns, call, n_added = JOBS[job]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "in").mkdir()
        for seed in range(m // ROWS):
            simulate(seed)[columns].to_parquet(folder / "in" / f"{seed:04}.parquet")
        found = {"the peer": cluster.run(folder, "4GB", partial(add_columns, n_added), np.inf)}
        found["undisturbed"] = cluster.run(folder, "4GB", call, np.inf)
        killed = cluster.run(folder, "4GB", call, found["undisturbed"]["seconds"] / 2)
        if check:
            expected = call(pd.read_parquet(folder / "in"))
            killed["largest error"] = largest_error(folder / "out", expected)
        table = pd.DataFrame(found | {"a worker killed midway": killed}).T
        return table.assign(ratio=table["seconds"] / found["the peer"]["seconds"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS)
    parser.add_argument("--tests", type=float, default=1e8)
    parser.add_argument("--check", action="store_true")
    given = parser.parse_args()
    report.machine("dask")
    for job in given.jobs:
        report.table(
            f"{job}, {given.tests:,.0f} tests", measure(job, int(given.tests), given.check)
        )
