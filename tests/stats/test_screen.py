"""The shortcuts for large input give what a full sort gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

import pdlfdr
from pdlfdr.stats import screen
from pdlfdr.stats.arrays import buckets, sample
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample
from pdlfdr.stats.estimation import isotonic
from tests import reference, strategies

pytestmark = pytest.mark.odd_data
M = 2 * buckets.WORTHWHILE
SHAPES = {
    "mixture": lambda p: p,
    "sorted": np.sort,
    "reversed": lambda p: np.sort(p)[::-1],
    "all tied": lambda p: np.full(len(p), 0.3),
    "rounded": lambda p: p.round(2),
    "on bucket edges": lambda p: (p * 4096).round() / 4096,
    "tiny": lambda p: p**40,
    "selected": lambda p: p * 0.05,
    "rising": lambda p: 1 - p,
    "every point a knot": lambda p: np.linspace(0, 1, len(p)) ** 2,
    "near ties": lambda p: 0.25 + (p * 5000).round() * 2.0**-54,
    "zeros and ones": lambda p: np.clip(1.2 * p - 0.1, 0, 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_large_family_equals_the_plain_version(shape):
    p = SHAPES[shape](reference.draw(M)[0])
    pi0 = reference.storey(p)
    expected = reference.local_fdr(p, pi0)
    assert_allclose(pdlfdr.local_fdr(p), expected, rtol=1e-9, atol=1e-300)
    result = pdlfdr.calibrate(p)
    assert_allclose(result["local_fdr"], expected, rtol=1e-9, atol=1e-300)
    assert_allclose(result["pseudo_label"], reference.pseudo_labels(p, pi0), 1e-12, 1e-300)
    assert_allclose(result["q_value"], reference.q_values(p, pi0), 1e-12, 1e-300)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "options",
    [{}, {"pi0": "smoother"}, {"pi0": "bootstrap"}, {"method": "smooth"}, {"n_tests": 3 * M}],
    ids=str,
)
def test_digest_gives_the_summary_of_the_whole(shape, options, monkeypatch):
    p = SHAPES[shape](reference.draw(M)[0])
    screened = pdlfdr.summary(p, confidence=0.9, **options)
    monkeypatch.setattr(buckets, "WORTHWHILE", np.inf)
    pd.testing.assert_frame_equal(screened, pdlfdr.summary(p, confidence=0.9, **options), rtol=1e-7)


def test_most_p_values_are_never_sorted():
    p = reference.draw(10**6)[0]
    assert len(screen.digest(p, np.array([1e6]), Reporting()).x) < len(p) / 5


@given(strategies.grouped)
def test_packed_ordering_is_lexsort(rows):
    group, p = map(np.array, zip(*rows, strict=True))
    index, ordered = sample.order(p, group, 4)
    assert_array_equal(index, np.lexsort((p, group)))
    assert_array_equal(ordered, p[index])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_second_round_keeps_the_same_fit_in_fewer_points(shape):
    p, m = SHAPES[shape](reference.draw(M)[0]), np.array([float(M)])
    counts = buckets.count(p, 256)
    cells = screen.split(counts, m, Reporting())
    wanted, filler = screen.plan(cells.count(p), m, Reporting(), cells.lower())
    kept = Sample(np.sort(cells.select(p, wanted)), np.array([0, cells.count(p)[wanted].sum()]), m)
    found, whole = (
        isotonic.knots(kept.insert(filler)),
        isotonic.knots(Sample(np.sort(p), np.array([0, M]), m)),
    )
    assert_allclose(np.interp(whole.x, found.x, found.ranks()), whole.ranks(), rtol=1e-9)
    if shape == "mixture":
        assert len(kept.x) < counts[screen.plan(counts, m, Reporting()).wanted].sum() / 2
