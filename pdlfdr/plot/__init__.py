"""Plots. They never call ``show`` or change rcParams, and load matplotlib when first used."""

from pdlfdr.plot._candidates import compare
from pdlfdr.plot._composite import overview
from pdlfdr.plot._covariates import covariates
from pdlfdr.plot._diagram import reliability
from pdlfdr.plot._effects import effects
from pdlfdr.plot._fit import curve, hist
from pdlfdr.plot._forest import groups
from pdlfdr.plot._null import null
from pdlfdr.plot._selection import selection
from pdlfdr.plot._sensitivity import sensitivity
from pdlfdr.plot._trend import trend

__all__ = [
    "compare",
    "covariates",
    "curve",
    "effects",
    "groups",
    "hist",
    "null",
    "overview",
    "reliability",
    "selection",
    "sensitivity",
    "trend",
]
