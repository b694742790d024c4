"""summary, expectation, and what all the functions share."""

import inspect
import pydoc
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pdlfdr
from tests import reference

FITTING = ["pseudo_label", "local_fdr", "q_value", "calibrate", "summary", "fit", "null_proportion"]
JUDGING = ["reliability", "evaluate", "assess"]


def test_summary_follows_its_definitions(studies):
    table = studies.assign(p=studies["p"].mask(studies["article"] < 2))
    found = table.lfdr.summary(by="journal", alpha=0.1, significance=0.01).set_index("journal")
    assert list(found) == [
        *("n_tests", "n_missing", "pi0", "pi0_lower", "pi0_upper", "n_discoveries", "p_threshold"),
        *("n_significant", "fdr_significant", "local_fdr_at_significance", "notes"),
    ]
    for journal, column in table.groupby("journal")["p"]:
        p = column.dropna().to_numpy()
        pi0 = reference.storey(p)
        fit = reference.local_fdr(p, pi0)
        expected = {
            "n_tests": len(p),
            "n_missing": 10,
            "pi0": pi0,
            "n_discoveries": np.sum(fit <= 0.1),
            "p_threshold": p[fit <= 0.1].max(),
            "n_significant": np.sum(p <= 0.01),
            "fdr_significant": pi0 * 0.01 / np.mean(p <= 0.01),
            "local_fdr_at_significance": reference.step(p, fit, 0.01, 1),
        }
        assert found.loc[journal, list(expected)].to_dict() == pytest.approx(expected)


def test_expectation_matches_the_hidden_labels_for_a_nonlinear_function():
    def log_loss(p, y):
        return -np.log(np.where(y == 1, 0.2 + 0.7 * p, 0.8 - 0.7 * p))

    p, null = reference.draw(300_000, 0.7)
    expected = log_loss(p, null).mean()
    assert pdlfdr.expectation(log_loss, p, pi0=0.7) == pytest.approx(expected, rel=0.01)
    assert pdlfdr.expectation(log_loss, p=p, pi0=0.7) == pytest.approx(expected, rel=0.01)


def test_expectation_by_group(studies):
    found = pdlfdr.expectation(lambda p, y: y, studies, by="journal", pi0=0.5)
    assert found.to_dict() == pytest.approx((studies.groupby("journal")["p"].max() / 2).to_dict())


@pytest.mark.parametrize(
    "option",
    [
        *({"pi0": value} for value in (0, 1.2, np.nan, "Storey", True, None)),
        *({"alpha": value} for value in (-0.1, 20, "0.2")),
        *({"n_tests": value} for value in (0, 1e6 + 0.5, {"A": 5})),
        *({"columns": value} for value in ("lfdr", [])),
        {"method": "spline"},
        {"shrink": "yes"},
        {"selected_below": 5},
        {"decimals": 0.01},
        {"errors": "ignore"},
        {"confidence": 95},
        {"prefix": None},
        {"dim": "time"},
    ],
    ids=str,
)
def test_a_bad_option_is_named(studies, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}="):
        studies.lfdr.calibrate(**option)


@pytest.mark.parametrize("name", FITTING + JUDGING)
def test_shared_arguments_show_in_signature_and_help(studies, name):
    defaults = {"p": None, "by": None, "dim": None, "pi0": "auto", "method": "isotonic"}
    defaults |= {"shrink": False, "selected_below": None, "n_tests": None, "decimals": None}
    defaults |= {"errors": "raise"}
    if name in JUDGING:
        defaults |= {"score": None, "folds": 2, "cluster": None, "labels": None, "rng": 0}
        defaults |= {"bins": 10, "bandwidth": None}
    method = getattr(studies.lfdr, name)
    parameters = inspect.signature(method).parameters
    assert {key: parameters[key].default for key in defaults} == defaults
    assert all(
        f"\n    {key} : " in pydoc.render_doc(method, renderer=pydoc.plaintext)
        for key in parameters
    )
    with pytest.raises(TypeError, match=r"'group'.*by"):
        method(group="journal")
    with pytest.raises(TypeError):
        method("p", "journal")


@pytest.mark.parametrize(
    "data", [pd.DataFrame(), pd.Series([], dtype=float), xr.Dataset(), xr.DataArray(0)]
)
def test_the_accessor_introduces_itself_on_any_data(data):
    assert "lfdr" in dir(data)
    for name in [*FITTING, *JUDGING, "add_p_value", "plot"]:
        assert name in dir(data.lfdr)
        assert f".{name} " in repr(data.lfdr)


def test_import_loads_nothing_heavy():
    code = "import sys, pdlfdr; pdlfdr.local_fdr([0.1, 0.9]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"matplotlib", "dask", "scipy.stats"} & set(loaded.stdout.split())
