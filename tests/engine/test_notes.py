"""Notes and warnings about broken assumptions."""

import numpy as np
import pytest

import pdlfdr
from tests import reference

P = reference.draw(5000, 0.6)[0]
U = np.random.default_rng(1).random(5000)


@pytest.mark.parametrize(
    ("p", "note"),
    [
        (np.where(P > 0.5, np.sqrt(P), P), "rises toward 1"),
        (np.where(U < 0.05, 1, P), "spike"),
        (np.ceil(P * 8) / 8, "few distinct"),
        (P[(P < 0.05) | (U < 0.5)], "step in density"),
        (np.linspace(0.01, 0.99, 12), "too few tests"),
    ],
)
def test_milder_problems_get_a_note_and_no_warning(p, note):
    assert note in pdlfdr.summary(p)["notes"].item()


@pytest.mark.parametrize(
    ("p", "note"),
    [
        (P[P < 0.05], "upper tail"),
        (P[P < 0.9], "upper tail of the p-values is empty"),
        (P[(P < 0.05) | (U < 0.03)], "cliff"),
        (P.round(3), "zeros"),
        ([*P[P < 0.05], 0.06, 0.9999, *["ns"] * 2000], "known only as"),
    ],
)
def test_problems_that_ruin_the_numbers_also_warn(p, note):
    with pytest.warns(pdlfdr.LfdrWarning, match=note):
        assert note in pdlfdr.summary(p)["notes"].item()


def test_an_underflowed_zero_among_exact_values_is_no_problem():
    assert pdlfdr.summary(np.append(P, 0))["notes"].item() == ""


@pytest.mark.odd_data
@pytest.mark.parametrize("m", [100, 500, 5000])
@pytest.mark.parametrize(
    ("pi0", "shape"), [(1, (1, 1)), (0.8, (0.5, 2.3)), (0.5, (0.2, 5)), (0.3, (0.3, 2))]
)
def test_clean_families_seldom_get_a_note(m, pi0, shape):
    p = reference.draw(300 * m, pi0, m, shape)[0]
    assert (pdlfdr.summary(p, by=np.arange(len(p)) // m)["notes"] != "").mean() <= 0.05


@pytest.mark.parametrize(
    "call",
    [
        lambda table: table.lfdr.calibrate(by="journal"),
        lambda table: table.groupby("journal").lfdr.evaluate(),
        lambda table: table.pipe(pdlfdr.summary, by="journal"),
    ],
)
def test_a_warning_comes_once_at_the_callers_line_and_names_the_families(studies, call):
    with pytest.warns(pdlfdr.LfdrWarning, match="families 'A', 'B', 'C'") as caught:
        call(studies[studies["p"] < 0.05])
    assert [warning.filename for warning in caught] == [__file__]
