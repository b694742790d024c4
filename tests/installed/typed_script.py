"""A user's script, which .ci/run checks with mypy --strict against the wheel.

An ignore comment that is not needed is an error there, so each marks a mistake that is caught.
"""

from typing import TYPE_CHECKING, assert_type

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

import pdlfdr

papers = pdlfdr.datasets.simulated_journals()
studies = pdlfdr.add_p_value(papers, t="t", df="df", null="theoretical")
result = pdlfdr.calibrate(studies, by="journal", alpha=0.2, method="smooth")
assert_type(result, pd.DataFrame)
assert_type(pdlfdr.summary(result, by="field"), pd.DataFrame)
assert_type(pdlfdr.reliability(studies, folds=3, bins="quantile"), pd.DataFrame)
assert_type(pdlfdr.local_fdr(studies), "pd.Series[float]")

p = np.linspace(0, 1, 500) ** 2
assert_type(pdlfdr.q_value([0.01, 0.2, 0.6, 0.9]), NDArray[np.float64])
field = xr.DataArray(p, dims="x")
assert_type(pdlfdr.local_fdr(field), xr.DataArray)
assert_type(pdlfdr.calibrate(field), xr.Dataset)

calibrator = pdlfdr.Calibrator.from_json(pdlfdr.fit(studies, pi0=0.5).to_json())
assert_type(calibrator.to_frame(), pd.DataFrame)
assert_type(pdlfdr.simulate.TwoGroups(0.5).regret(calibrator), float)

if TYPE_CHECKING:
    pdlfdr.fit(studies, method="spline")  # type: ignore[arg-type]
    pdlfdr.fit(studies, group="journal")  # type: ignore[call-arg]
    pdlfdr.fit(studies, alpha="0.2")  # type: ignore[arg-type]
