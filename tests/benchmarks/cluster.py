"""Families larger than a worker's memory: python -m tests.benchmarks.cluster

Each job reads Parquet files and writes its result to Parquet, on two workers on loopback. The
result is then compared, row by row, with the fit in memory, which takes about 10 GB.
"""

import argparse
import os
import signal
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster

import pdlfdr
from tests import reference
from tests.benchmarks import report

JOBS = {
    "local_fdr": (2 * 10**8, "1.5GB", ["local_fdr"]),
    "three columns": (10**8, "4GB", ["pseudo_label", "local_fdr", "q_value"]),
}
ROWS_PER_FILE = 2_500_000


def watch(cluster, stop, seen, kill_after):
    """Record each worker process's peak memory, and kill one of them if asked to."""
    deadline = time.monotonic() + kill_after
    while not stop.wait(0.05):
        for pid in filter(None, [nanny.pid for nanny in cluster.workers.values()]):
            try:
                seen[pid] = max(seen.get(pid, 0), psutil.Process(pid).memory_info().rss)
            except psutil.NoSuchProcess:
                continue
            if time.monotonic() > deadline:
                os.kill(pid, signal.SIGKILL)
                deadline = np.inf


def run(folder, memory, job, kill_after):
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, memory_limit=memory, host="127.0.0.1",
            dashboard_address=None, local_directory=folder / "spill",
        ) as cluster,
        Client(cluster),
    ):  # fmt: skip
        stop, seen, start = threading.Event(), {}, time.monotonic()
        watcher = threading.Thread(target=watch, args=(cluster, stop, seen, kill_after))
        watcher.start()
        try:
            result = job(dd.read_parquet(folder / "in"))
            result.to_parquet(folder / "out", write_index=False, overwrite=True)
        finally:
            stop.set()
            watcher.join()
        peak = max(seen.values()) / 1e9
        return {"seconds": time.monotonic() - start, "peak GB": peak, "restarts": len(seen) - 2}


def largest_error(folder, expected):
    worst, first = 0, 0
    for path in sorted(folder.glob("*.parquet"), key=lambda path: int(path.stem.split(".")[1])):
        found = pd.read_parquet(path).to_numpy()
        wanted = expected.iloc[first : first + len(found)].to_numpy()
        worst, first = max(worst, np.max(abs(found / wanted - 1))), first + len(found)
    assert first == len(expected)
    return worst


def measure(m, memory, columns):
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), min(ROWS_PER_FILE, m // 8)
        (folder / "in").mkdir()
        p = np.concatenate([reference.draw(rows, rng=i)[0] for i in range(m // rows)])
        for i, part in enumerate(p.reshape(-1, rows)):
            pd.DataFrame({"p": part}).to_parquet(folder / "in" / f"{i:04}.parquet")
        expected = pdlfdr.calibrate(p, columns=columns)
        found, kill_after = {}, np.inf
        for kind in ("undisturbed", "a worker killed midway"):
            found[kind] = run(
                folder, memory, partial(pdlfdr.calibrate, columns=columns), kill_after
            )
            found[kind]["largest relative error"] = largest_error(folder / "out", expected)
            kill_after = found[kind]["seconds"] / 2
        return pd.DataFrame(found).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fraction", type=float, default=1, help="scale the numbers of tests")
    fraction = parser.parse_args().fraction
    report.machine("dask")
    for job, (m, memory, columns) in JOBS.items():
        size = int(m * fraction)
        report.table(f"{job}, {size:,} tests, {memory} per worker", measure(size, memory, columns))
