"""The simulated literature, and the loader of the paper's data."""

import hashlib
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pdlfdr import datasets


def test_simulated_journals_are_seeded_and_differ(literature):
    assert_frame_equal(literature.drop(columns="p_value"), datasets.simulated_journals())
    assert not datasets.simulated_journals(1)["t"].equals(literature["t"])
    journals = literature.groupby("journal")["is_null"].agg(["size", "mean"])
    assert journals["size"].max() > 10 * journals["size"].min()
    assert journals["mean"].max() - journals["mean"].min() > 0.5


def test_the_main_chain_recovers_the_simulated_truth(literature):
    found = literature.lfdr.calibrate(by="journal", alpha=0.2).query("reject")
    assert found["is_null"].mean() == pytest.approx(found["local_fdr"].mean(), abs=0.01)


def test_the_published_file_equals_its_csv(real_data, monkeypatch):
    pytest.importorskip("matio")
    monkeypatch.setenv("PDLFDR_DATA", str(real_data))
    loaded = datasets.szucs_ioannidis()
    assert list(loaded) == ["journal", "field", "article", "t", "df"]
    expected = pd.read_csv(real_data / "szucs_ioannidis_2017.csv")[list(loaded)]
    assert_frame_equal(loaded, expected, check_dtype=False)
    assert_frame_equal(datasets.szucs_ioannidis(real_data), loaded)


def test_another_file_is_refused(tmp_path):
    pytest.importorskip("matio")
    (tmp_path / "other.mat").write_bytes(b"other")
    with pytest.raises(ValueError, match="hash differs"):
        datasets.szucs_ioannidis(tmp_path / "other.mat")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matio", None)
    with pytest.raises(ImportError, match=r"pdlfdr\[datasets\]"):
        datasets.szucs_ioannidis()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A file on a loopback server that stands in for the publisher, with an empty cache."""
    pooch = pytest.importorskip("pooch")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(datasets, "_URL", f"http://127.0.0.1:{server.server_port}/file")
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.delenv("PDLFDR_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield tmp_path / "file"
    server.shutdown()
    server.server_close()


def test_a_download_is_checked_and_cached(served, monkeypatch):
    monkeypatch.setattr(datasets, "_SHA256", hashlib.sha256(b"right").hexdigest())
    with pytest.raises(OSError, match=r"404.*path=.*PDLFDR_DATA"):
        datasets._locate(None)
    served.write_bytes(b"wrong")
    with pytest.raises(OSError, match="does not match"):
        datasets._locate(None)
    served.write_bytes(b"right")
    assert datasets._locate(None).read_bytes() == b"right"
    served.unlink()
    assert datasets._locate(None).read_bytes() == b"right"


def test_the_published_file_loads_from_a_download(real_data, served):
    pytest.importorskip("matio")
    served.write_bytes((real_data / datasets._FILE).read_bytes())
    assert len(datasets.szucs_ioannidis()) == 26_841
