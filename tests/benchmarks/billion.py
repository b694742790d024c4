"""The local FDR of one huge family on two local workers: python -m tests.benchmarks.billion

Partitions are simulated on the fly from seeds. The curve is checked against one that shares no code
with the package: SciPy's isotonic regression, after a full sort of the same p-values in memory.
"""

import argparse
import tempfile
import threading
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.optimize import isotonic_regression

import pdlfdr
from tests.benchmarks import cluster, report

ROWS = 5_000_000


def partition(seed):
    """A fifth of the tests have Beta(0.5, 1) p-values below 0.5."""
    p = np.random.default_rng(seed).random(ROWS)
    p[::5] = p[::5] ** 2 / 2
    return pd.DataFrame({"p": p}, copy=False)


def glimpse(part):
    """A thousand of the rows, and the mean result of them all."""
    return part.iloc[::5003].assign(mean=part["local_fdr"].mean())


def by_sorting(parts):
    """The mean local FDR, and the curve as a function. This takes 8 bytes of memory a test."""
    m = parts * ROWS
    p = np.empty((parts, ROWS))
    for seed in range(parts):
        p[seed] = partition(seed)["p"]
    p.ravel().sort()
    cut = 1 - m**-0.2
    pi0 = (1 + m - p.ravel().searchsorted(cut, "right")) / (m * (1 - cut))
    # Blocks that are pooled within a stretch stay pooled in the whole.
    ends = np.concatenate(
        [
            i * ROWS + isotonic_regression(np.diff(row, prepend=p[i - 1, -1] * (i > 0))).blocks[1:]
            for i, row in enumerate(p)
        ]
    )
    x, n = p.ravel()[ends - 1], np.diff(ends, prepend=0)
    fit = np.minimum(isotonic_regression(m * pi0 * np.diff(x, prepend=0) / n, weights=n).x, 1)
    return fit @ n / m, lambda t: fit[x.searchsorted(t)]


def run(parts):
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit="4GB", host="127.0.0.1",
            dashboard_address=None, local_directory=folder,
        ) as workers,
        Client(workers) as client,
    ):  # fmt: skip
        stop, seen, start = threading.Event(), {}, time.monotonic()
        watcher = threading.Thread(target=cluster.watch, args=(workers, stop, seen, np.inf))
        watcher.start()
        try:
            tests = dd.from_map(partition, range(parts), meta={"p": float})
            found = pdlfdr.calibrate(tests, columns="local_fdr").map_partitions(glimpse).compute()
        finally:
            stop.set()
            watcher.join()
        seconds = time.monotonic() - start
        traffic = sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )
    mean, curve = by_sorting(parts)
    return {
        "seconds": seconds,
        "peak GB": max(seen.values()) / 1e9,
        "restarts": len(seen) - 2,
        "traffic GB": traffic / 1e9,
        "largest error": np.abs(found["local_fdr"] - curve(found["p"])).max(),
        "error of the mean": abs(found["mean"].mean() - mean),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=float, nargs="*", default=[1e8, 1e9])
    report.machine("dask")
    for m in parser.parse_args().sizes:
        report.table(f"{m:.0e} tests", pd.DataFrame([run(round(m / ROWS))]))
