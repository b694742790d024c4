"""Local false discovery rates, and calibration checks that need no labels.

Importing pdlfdr adds the accessor ``.lfdr`` to pandas and xarray objects. The method is that of
Wadekar and Soloff, *Calibration without labels in multiple testing*.
"""

from pdlfdr import accessors as _accessors
from pdlfdr import datasets, plot, simulate
from pdlfdr._version import __version__ as __version__
from pdlfdr.api.assessment import assess, compare, evaluate, reliability
from pdlfdr.api.between_families import differences, trend
from pdlfdr.api.convert import add_p_value, empirical_null, parse_p
from pdlfdr.api.effect_model import EffectModel
from pdlfdr.api.effects import add_effects, fit_effects, replicability
from pdlfdr.api.estimate import (
    calibrate,
    expectation,
    fit,
    local_fdr,
    null_proportion,
    pseudo_label,
    q_value,
    sensitivity,
    summary,
)
from pdlfdr.calibrator.model import Calibrator
from pdlfdr.messages import (
    ArgumentWarning,
    CoercedWarning,
    CovariateWarning,
    DependenceWarning,
    DiscreteWarning,
    GuessworkWarning,
    HeapWarning,
    InputWarning,
    LabelWarning,
    LfdrWarning,
    LoadWarning,
    MissingKeyWarning,
    NullShareWarning,
    NullWarning,
    RefitWarning,
    ScoreWarning,
    SmallFamilyWarning,
    StepWarning,
    TailWarning,
    ZeroWarning,
)
from pdlfdr.writeup.report import Report, report

__all__ = [
    "ArgumentWarning",
    "Calibrator",
    "CoercedWarning",
    "CovariateWarning",
    "DependenceWarning",
    "DiscreteWarning",
    "EffectModel",
    "GuessworkWarning",
    "HeapWarning",
    "InputWarning",
    "LabelWarning",
    "LfdrWarning",
    "LoadWarning",
    "MissingKeyWarning",
    "NullShareWarning",
    "NullWarning",
    "RefitWarning",
    "Report",
    "ScoreWarning",
    "SmallFamilyWarning",
    "StepWarning",
    "TailWarning",
    "ZeroWarning",
    "add_effects",
    "add_p_value",
    "assess",
    "calibrate",
    "compare",
    "datasets",
    "differences",
    "empirical_null",
    "evaluate",
    "expectation",
    "fit",
    "fit_effects",
    "local_fdr",
    "null_proportion",
    "parse_p",
    "plot",
    "pseudo_label",
    "q_value",
    "reliability",
    "replicability",
    "report",
    "sensitivity",
    "simulate",
    "summary",
    "trend",
]

_accessors.register()
