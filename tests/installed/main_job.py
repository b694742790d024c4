"""Run by .ci/run outside the checkout, where pdlfdr is installed with no extras."""

import importlib
import os
import sys
import warnings
from pathlib import Path

import pandas as pd

import pdlfdr

assert Path(pdlfdr.__file__).is_relative_to(sys.prefix), "this is not the installed package"

tables = {"simulated": pdlfdr.datasets.simulated_journals()}
if "PDLFDR_DATA" in os.environ:
    tables["real"] = pd.read_csv(Path(os.environ["PDLFDR_DATA"], "szucs_ioannidis_2017.csv"))
    warnings.simplefilter("ignore", pdlfdr.StepWarning)  # these journals report selectively
    warnings.simplefilter("ignore", pdlfdr.TailWarning)
for name, studies in tables.items():
    result = studies.lfdr.add_p_value(t="t", df="df", null="theoretical").lfdr.calibrate(
        by="journal", alpha=0.2
    )
    assert result["local_fdr"].between(0, 1).all()
    assert 0 < result["reject"].sum() < len(studies)
    print(f"{name}: {result['reject'].sum():,} discoveries among {len(result):,} tests")

for extra, use in [
    ("dask", lambda: importlib.import_module("pdlfdr.dask")),
    ("datasets", pdlfdr.datasets.szucs_ioannidis),
]:
    message = ""
    try:
        use()
    except ImportError as error:
        message = str(error)
    assert f"pdlfdr[{extra}]" in message, f"no error names the missing extra {extra}"
