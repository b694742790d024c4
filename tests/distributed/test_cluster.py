"""A small version of tests/benchmarks/cluster.py: two worker processes on loopback."""

import contextlib
import os
import time

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pdlfdr
from tests import reference

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")


def connect():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


client = pytest.fixture(connect, name="client")


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    table = pd.DataFrame({"p": reference.draw(400_000)[0]})
    dd.from_pandas(table, npartitions=8).to_parquet(tmp_path / "in")
    lazy = dd.read_parquet(tmp_path / "in")
    expected = pdlfdr.calibrate(table)
    assert_allclose(pdlfdr.local_fdr(lazy).compute(), expected["local_fdr"])

    marker = tmp_path / "killed"

    def die_once(part):
        if not marker.exists():
            marker.touch()
            time.sleep(0.2)
            os._exit(1)
        return part

    result = pdlfdr.calibrate(lazy)
    found = result.map_partitions(die_once, meta=result._meta).compute()
    assert marker.exists()
    assert_allclose(found, expected)


@pytest.mark.slow
def test_warnings_reach_the_client(client):
    lazy = dd.from_pandas(pd.DataFrame({"p": reference.draw(1000)[0] / 20}), npartitions=3)
    with pytest.warns(pdlfdr.LfdrWarning, match="selected_below"):
        pdlfdr.local_fdr(lazy).compute()


@pytest.mark.slow
def test_a_lazy_result_after_a_shuffle_outlives_the_client():
    table = pd.DataFrame({"p": reference.draw(2000)[0], "k": range(2000)})
    with contextlib.contextmanager(connect)():
        result = pdlfdr.calibrate(dd.from_pandas(table, npartitions=4).shuffle("k"))
        first = result.compute().sort_index()
    assert_allclose(result.compute().sort_index(), first)
