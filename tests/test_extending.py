"""A model and a check from outside the package, added by the recipes in docs/contributing.md."""

from dataclasses import dataclass

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pdlfdr
from pdlfdr.advice import Advice, Remedy
from pdlfdr.engine.checks import table
from pdlfdr.engine.checks.base import Check
from pdlfdr.stats.checks.finding import Finding
from pdlfdr.stats.models import registry
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.method import Description, Method, Result

CUT = 0.0371  # No digest of the p-values has the count at this value.


@dataclass(frozen=True)
class Below:
    """Each family's number of tests up to the cut."""

    n: np.ndarray

    @classmethod
    def of(cls, tests):
        return cls(tests.sums(tests.x <= CUT))

    def __add__(self, other):
        return Below(self.n + other.n)

    def __len__(self):
        return len(self.n)


@dataclass(frozen=True, kw_only=True)
class TwoSteps(Curve):
    density: np.ndarray  # of each family, up to the cut

    @property
    def description(self):
        return ("two steps",)

    def at(self, t, family):
        return np.where(t <= CUT, np.minimum(self.pi0 / self.density, 1)[family], 1.0)


def only_pass(fit):
    return Below.of


@dataclass(frozen=True)
class Toy(Method):
    passes = (only_pass,)

    @classmethod
    def chosen(cls, options, so_far):
        return cls() if options["method"] == "toy" else so_far

    def fit(self, fit):
        below = fit.counts or Below.of(fit.tests)
        return TwoSteps(fit.knots, fit.tail_estimate, density=below.n / (CUT * fit.observed.m))

    def evidence(self, fit, n_families):
        return [fit.model]

    def describe(self):
        return Description("from two bars (Pearson 1895)", references=("Pearson (1895).",))


@dataclass
class Height(Finding):
    density: np.ndarray


class TallBar(Check):
    reads = TwoSteps
    kind = pdlfdr.InputWarning
    spoils = Result.LOCAL_FDR
    template = Advice("the bar is {density:.1f} high.", "{too_sure}", (Remedy(action="look"),))

    def find(self, evidence):
        yield Height(evidence.density > 8, evidence.density)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setattr(registry, "METHODS", (*registry.METHODS, Toy))
    monkeypatch.setattr(registry, "NAMES", (*registry.NAMES, "toy"))
    monkeypatch.setattr(table, "CHECKS", (*table.CHECKS, TallBar()))


TESTS = pd.concat(
    [
        pdlfdr.simulate.TwoGroups(pi0, (0.1, 2)).sample(3000).assign(lab=lab)
        for lab, pi0 in (("a", 0.9), ("b", 0.5))
    ],
    ignore_index=True,
)
IS_BELOW = TESTS["p_value"] <= CUT
DENSITY = IS_BELOW.groupby(TESTS["lab"]).transform("mean") / CUT
EXPECTED = np.where(IS_BELOW, 0.5 / DENSITY, 1)
OPTIONS = {"method": "toy", "by": "lab", "pi0": 0.5}
SAID = f"In family 'b', the bar is {DENSITY.max():.1f} high"


def test_calibrate():
    with pytest.warns(pdlfdr.InputWarning, match=SAID):
        assert_allclose(TESTS.lfdr.calibrate(**OPTIONS)["local_fdr"], EXPECTED)


@pytest.mark.parametrize("most_rows", [500, 10_000], ids=["in pieces", "whole"])
def test_dask(most_rows):
    lazy = dd.from_pandas(TESTS, npartitions=5)
    with (
        dask.config.set({"pdlfdr.most-rows": most_rows}),
        pytest.warns(pdlfdr.InputWarning, match=SAID),
    ):
        assert_allclose(lazy.lfdr.calibrate(**OPTIONS)["local_fdr"].compute(), EXPECTED)


def test_report():
    report = TESTS.lfdr.report(**OPTIONS)
    kinds = report.findings[["lab", "kind"]].to_numpy().tolist()
    # Two bars are too coarse to be calibrated.
    assert kinds == [["b", "InputWarning"], ["a", "ScoreWarning"], ["b", "ScoreWarning"]]
    assert "was estimated from two bars (Pearson 1895), separately" in report.methods
    assert "Pearson (1895)." in report.methods
    assert "isotonic" not in report.methods
    assert report.table["Discoveries"].tolist() == [
        f"{n:,}" for n in (pd.Series(EXPECTED) <= 0.2).groupby(TESTS["lab"]).sum()
    ]
    assert "<img" in report.to_html()


def test_the_interfaces_stay_narrow():
    def public(kind):
        names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
        return [name for name in names if not name.startswith("_")]

    assert len(public(Method)) <= 12
    assert len(public(Curve)) <= 18
