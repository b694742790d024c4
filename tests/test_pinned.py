"""No result changes, and no warning is lost, unless tests/stored/pinned.json is rewritten."""

import json

import pytest

from tests.benchmarks import pinned

STORED = json.loads(pinned.FILE.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.pinned
@pytest.mark.parametrize("name", pinned.CALLS)
def test_the_result_is_the_pinned_one(name):
    means, warned = pinned.fingerprint(name)
    # With covariates, which scores tie hangs on their last bits, and those on the processor.
    tolerance = 1e-3 if name.startswith("evaluate") and "covariates" in name else 1e-5
    assert means == pytest.approx(STORED[name][0], rel=tolerance, abs=1e-8)
    assert set(warned) >= set(STORED[name][1])
