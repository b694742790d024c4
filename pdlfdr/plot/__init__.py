"""Plots. They never call ``show`` or change rcParams, and load matplotlib when first used."""

from pdlfdr.plot._composite import overview
from pdlfdr.plot._diagram import reliability
from pdlfdr.plot._fit import curve, hist
from pdlfdr.plot._forest import groups

__all__ = ["curve", "groups", "hist", "overview", "reliability"]
