"""method="smooth"."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid

import pdlfdr
from tests import reference, strategies
from tests.benchmarks import accuracy
from tests.benchmarks.models import LARGE_TUNED_ON, SETS

pytestmark = pytest.mark.odd_data


@pytest.mark.parametrize("group", ["paper", pytest.param("held out", marks=pytest.mark.held_out)])
def test_it_beats_the_best_peer_without_overconfidence(group):
    stored = pd.read_csv(Path(__file__).parents[2] / "stored" / "peer_errors.csv", comment="#")
    stored = stored.query("set == @group and m == 300").set_index(["model", "pi0"])
    # The very draws on which the peers' errors were measured.
    seeds, names = zip(*list(enumerate(SETS[group]))[:: 1 if group == "paper" else 5], strict=True)
    cells = [
        accuracy.cell(SETS[group][name], 300, 200, peers=(), rng=seed)
        for seed, name in zip(seeds, names, strict=True)
    ]
    ratios = [cell["smooth"] for cell in cells] / stored.loc[list(names), accuracy.PEERS].min(
        axis=1
    )
    assert np.exp(np.log(ratios).mean()) <= 0.7
    excess, chosen = (
        sum(cell[f"smooth {name}"] for cell in cells) for name in ("excess", "chosen")
    )
    assert excess / chosen < 0.01


@settings(max_examples=40)
@given(strategies.family)
def test_any_family_gets_a_monotone_probability_in_any_order(p):
    fit = pdlfdr.local_fdr(p, method="smooth")
    assert ((fit >= 0) & (fit <= 1)).all()
    assert (np.diff(fit[np.argsort(p)]) >= 0).all()
    assert_array_equal(pdlfdr.local_fdr(p[::-1], method="smooth")[::-1], fit)


def test_the_curve_is_continuous_and_its_density_integrates_to_1():
    calibrator = pdlfdr.fit(reference.draw(2000)[0], method="smooth")
    assert np.diff(calibrator(np.geomspace(1e-12, 1, 10**6))).max() < 1e-4
    curve = calibrator.to_frame()
    total = trapezoid(curve["density"] * curve["p_value"], np.log(curve["p_value"]))
    assert total == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("shape", [(0.13, 5.6), (0.3, 4), (0.28, 2.6), (0.61, 6.8), (0.49, 9)])
def test_a_flat_tail_is_not_taken_for_signal(shape):
    p = reference.draw(50_000, 0.7, shape=shape)[0]
    assert pdlfdr.null_proportion(p, method="smooth") == pytest.approx(0.7, abs=0.025)


@pytest.mark.held_out
def test_a_large_family_follows_its_data_where_no_simple_model_fits():
    model = SETS["held out"]["logistic, shift 3", 0.4]
    p = model.sample(300_000)["p_value"]
    assert np.abs(pdlfdr.local_fdr(p, method="smooth", pi0=0.4) - model.isotonized(p)).max() < 0.03


def test_declared_rounding_changes_little():
    p = reference.draw(20_000)[0]
    rounded = pdlfdr.local_fdr(p.round(2), method="smooth", decimals=2)
    exact = pd.Series(pdlfdr.local_fdr(p, method="smooth"))
    assert_allclose(rounded, exact.groupby(p.round(2)).transform("mean"), atol=0.05)


def test_groups_of_any_size_equal_separate_fits():
    parts = [reference.draw(m)[0] for m in (400, 30_000, 15_000)]
    by = np.arange(3).repeat([len(p) for p in parts])
    together = pdlfdr.local_fdr(np.concatenate(parts), by=by, method="smooth")
    alone = [pdlfdr.local_fdr(p, method="smooth") for p in parts]
    assert_allclose(together, np.concatenate(alone), rtol=1e-9)


@pytest.mark.odd_data
def test_a_large_family_is_fitted_well_whatever_its_shape():
    ratios = accuracy.large(LARGE_TUNED_ON, ((100_000, 2),)).to_numpy()
    assert np.exp(np.log(ratios).mean()) <= 1.2
    assert ratios.max() <= 7


@pytest.mark.odd_data
def test_a_held_curve_never_falls_and_is_stored():
    p = LARGE_TUNED_ON["two plateaus"].sample(50_000)["p_value"]
    calibrator = pdlfdr.fit(p, method="smooth")
    grid = np.linspace(0, 1, 5001)
    assert (np.diff(calibrator(grid)) >= 0).all()
    assert calibrator([0.16, 0.18]) == pytest.approx([0.7 / (0.7 + 0.3 / 0.31), 1], abs=0.04)
    assert (pdlfdr.Calibrator.from_json(calibrator.to_json())(grid) == calibrator(grid)).all()
