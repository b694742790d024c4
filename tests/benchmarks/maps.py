"""Simulated fields: how often correlated noise is noticed, and what the blocks then give.

Run as ``python -m tests.benchmarks.maps``. The constants of ``stats/checks/dependence.py`` were
chosen on TUNED_ON, and the manual reports HELD_OUT.
"""

import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import pdlfdr


def kernel(kind, width, shape):
    """Weights by the distance from the first cell, on a torus."""
    offsets = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in shape))
    scaled = [d / w for d, w in zip(offsets, np.broadcast_to(width, len(shape)), strict=True)]
    distance = np.sqrt(sum(d**2 for d in scaled))
    if kind == "box":
        return 1.0 * (sum(d > 1 for d in scaled) == 0)
    return np.exp(-(distance**2) / 2) if kind == "gauss" else np.exp(-distance)


def noise(rng, width, shape=(60, 120), kind="gauss"):
    """Standard normal in every cell. A width of 0 is independent noise."""
    white = rng.normal(size=shape)
    if not np.any(width):
        return white
    weights = kernel(kind, width, shape)
    return np.fft.ifftn(np.fft.fftn(white) * np.fft.fftn(weights)).real / np.linalg.norm(weights)


def as_map(z):
    dims = ("time", "lat", "lon")[-z.ndim :]
    coords = {dim: np.arange(n) * 1.0 for dim, n in zip(dims, z.shape, strict=True)}
    return xr.Dataset({"p": (dims, 2 * stats.norm.sf(abs(z))), "z": (dims, z)}, coords)


def heard(call, *args, **options):
    """The result, and the names of the library's warnings with their texts."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pdlfdr.LfdrWarning)
        result = call(*args, **options)
    return result, {w.category.__name__: str(w.message) for w in caught}


TUNED_ON = [("gauss", width, (60, 120)) for width in (1, 2, 3, 8)]
HELD_OUT = [
    ("box", 1, (60, 120)),
    ("box", 3, (60, 120)),
    ("exponential", 1, (60, 120)),
    ("exponential", 2, (90, 180)),
    ("gauss", 1.5, (36, 72)),
    ("gauss", (1, 4), (60, 120)),
    ("gauss", 2.5, (60, 120)),
    ("gauss", 5, (73, 144)),
    ("gauss", (0.01, 2, 2), (12, 30, 40)),
]
# The size of the effects, the width of their patches, and the share of the cells that they cover.
PATCHES = [(1, 4, 0.5), (2, 8, 0.8), (2, 2, 0.5), (2.5, 3, 0.2), (4, 5, 0.5), (1.5, 1, 0.6)]


def excludes_one(summary):
    return float(summary["pi0_upper"]) < 1


def smooth_fields(worlds, runs):
    rows = []
    for kind, width, shape in worlds:
        for seed in range(runs):
            field = as_map(noise(np.random.default_rng(seed), width, shape, kind))
            plain, first = heard(field.lfdr.summary)
            blocked, second = heard(field.lfdr.summary, cluster="auto")
            smooth, _ = heard(field.lfdr.summary, cluster="auto", method="smooth")
            rows.append(
                {
                    "world": f"{kind} {width} on {shape}",
                    "warned": "DependenceWarning" in first,
                    "other warning": bool(first.keys() - {"DependenceWarning"}),
                    "excludes 1": excludes_one(plain),
                    "with blocks": excludes_one(blocked),
                    "and smooth": excludes_one(smooth),
                    "warning gone": "DependenceWarning" not in second,
                }
            )
    return pd.DataFrame(rows).groupby("world", sort=False).mean()


def patches_alone(runs):
    rates = {}
    for size, width, share in PATCHES:
        alarms = 0
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            is_real = noise(rng, width) > stats.norm.isf(share)
            field = as_map(noise(rng, 0) + size * is_real)
            alarms += "DependenceWarning" in heard(field.lfdr.summary)[1]
        rates[size, width, share] = alarms / runs
    return pd.Series(rates, name="false alarms").rename_axis(["size", "width", "share"])


def shuffled_years(path, runs):
    """Trends of sea surface temperature, with the years in random order: every test is null."""
    (anomalies,) = (v for v in xr.load_dataset(path).data_vars.values() if v.ndim == 3)
    years = anomalies.dims[0]
    rows = []
    for seed in range(runs):
        order = xr.DataArray(np.random.default_rng(seed).permutation(len(anomalies)), dims=years)
        field = xr.corr(anomalies, order, years).to_dataset(name="r")
        field = field.lfdr.add_p_value(r="r", n=len(anomalies), null="theoretical")
        for method in ("isotonic", "smooth"):
            summary, said = heard(field.lfdr.summary, method=method)
            rows.append((method, excludes_one(summary), excludes_one(summary) and not said))
    return pd.DataFrame(rows, columns=["method", "excludes 1", "silently"]).groupby("method").mean()


def added_time(shape, width, operation):
    """The time of a call, over that on the same cells with coordinates that have no order."""
    rng = np.random.default_rng(0)
    field = as_map(noise(rng, width, shape))
    unordered = field.assign_coords({dim: rng.permutation(field[dim]) for dim in field.dims})

    def timed(data):
        start = time.perf_counter()
        heard(getattr(data.lfdr, operation))
        return time.perf_counter() - start

    return np.divide(*np.median([(timed(field), timed(unordered)) for _ in range(50)], axis=0))


def weighted_share(runs):
    """Effects cover both polar caps: a third of the cells, and 13% of the area."""
    errors = []
    for seed in range(runs):
        lat = xr.DataArray(np.arange(-88.5, 90, 3), dims="lat")
        is_real = abs(lat) > 60
        field = as_map(noise(np.random.default_rng(seed), 0) + 3.5 * is_real.values[:, None])
        area = np.cos(np.deg2rad(lat))
        for method in ("isotonic", "smooth"):
            share = 1 - field.lfdr.null_proportion(weights=area, method=method)
            errors.append((method, abs(share - float(is_real.weighted(area).mean()))))
    return pd.DataFrame(errors, columns=["method", "error"]).groupby("method")["error"].describe()


if __name__ == "__main__":
    for worlds in (TUNED_ON, HELD_OUT):
        print(smooth_fields(worlds, 200).round(2).to_string())
    print(patches_alone(200))
    if data := os.environ.get("PDLFDR_DATA"):
        print(shuffled_years(Path(data) / "sst_anomalies.nc", 200))
    for shape in [(18, 30), (60, 120), (720, 1440)]:
        for operation in ("local_fdr", "calibrate", "summary"):
            print(shape, operation, *(f"{added_time(shape, w, operation):.2f}" for w in (0, 2)))
    print(weighted_share(200).round(3))
