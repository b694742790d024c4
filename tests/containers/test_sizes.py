"""Memory follows the rows, and a result out of all proportion is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = pytest.mark.odd_data
RNG = np.random.default_rng(0)
CUBE = xr.DataArray(RNG.random((4, 100, 100)), dims=["t", "y", "x"])
REGION = xr.DataArray(RNG.integers(5000, size=(100, 100)), dims=["y", "x"], name="region")
SPARSE = pd.DataFrame({"p": RNG.random(3000), **{k: RNG.integers(1000, size=3000) for k in "abc"}})
KEYS = list("abc")


@pytest.mark.parametrize(
    "call",
    [
        lambda: CUBE.lfdr.local_fdr(by=REGION, dim="t"),
        lambda: (
            SPARSE.astype(dict.fromkeys(KEYS, "category"))
            .groupby(KEYS, observed=False)
            .lfdr.q_value()
        ),
    ],
)
def test_a_small_job_needs_little_memory(call):
    tracemalloc.start()
    try:
        assert not np.isnan(call()).any()
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "call",
    [
        lambda: CUBE.lfdr.summary(by=REGION, dim="t"),
        lambda: SPARSE.to_xarray().lfdr.summary(by=KEYS),
        lambda: SPARSE.lfdr.reliability(by=KEYS, bins=10_000),
        lambda: SPARSE.assign(t=pd.to_datetime(SPARSE["a"], unit="D")).lfdr.q_value(
            by=pd.Grouper(key="t", freq="ms")
        ),
    ],
)
def test_a_huge_result_is_refused(call):
    with pytest.raises(ValueError, match="The limit is 10,000,000"):
        call()
