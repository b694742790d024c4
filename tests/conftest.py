import gc
import os
import sys
from pathlib import Path

# The tests run in several processes, whose threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import pdlfdr
from tests import reference

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("odd_data"):
            item.add_marker(pytest.mark.filterwarnings("ignore::pdlfdr.LfdrWarning"))


def pytest_collection_finish():
    # The collected tests live to the end, so the garbage collector need not scan them again.
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are not part of the repository."""
    folder = os.path.expanduser(os.environ.get("PDLFDR_DATA", ""))
    if not folder or not Path(folder).is_dir():
        pytest.skip("PDLFDR_DATA does not name a folder with the real data sets")
    return Path(folder).resolve()


@pytest.fixture
def studies():
    """Three simulated journals, interleaved, under an index with duplicates."""
    parts = []
    for seed, (journal, m, pi0) in enumerate([("B", 900, 0.5), ("A", 400, 0.8), ("C", 1500, 0.65)]):
        p, null = reference.draw(m, pi0, seed, (0.3, 4))
        parts.append(pd.DataFrame({"journal": journal, "p": p, "is_null": null}))
    table = pd.concat(parts).sample(frac=1, random_state=0)
    return table.assign(article=table.index // 5)


@pytest.fixture
def literature():
    return pdlfdr.datasets.simulated_journals().lfdr.add_p_value(t="t", df="df", null="theoretical")


def pytest_terminal_summary(terminalreporter):
    skipped = [
        one
        for one in terminalreporter.stats.get("skipped", [])
        if "PDLFDR_DATA" in str(one.longrepr)
    ]
    if skipped:
        message = f"{len(skipped)} REAL-DATA TESTS WERE SKIPPED: PDLFDR_DATA names no folder"
        terminalreporter.write_sep("!", message, yellow=True, bold=True)
        if os.environ.get("GITHUB_ACTIONS"):
            terminalreporter.write_line(f"::warning::{message}")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
