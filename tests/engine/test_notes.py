"""Notes and warnings about broken assumptions."""

import numpy as np
import pandas as pd
import pytest

import pdlfdr
from pdlfdr.engine.checks.table import CHECKS
from tests import reference

P = reference.draw(5000, 0.6)[0]
U = np.random.default_rng(1).random(5000)


@pytest.mark.parametrize(
    ("p", "note"),
    [
        (np.where(P > 0.5, np.sqrt(P), P), "rises toward 1"),
        (np.ceil(P * 8) / 8, "few distinct"),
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
        (P[(P < 0.05) | (U < 0.03)], "step in density"),
        (P.round(3), "zeros"),
        (np.where(U < 0.05, 1, P), "heap"),
        (P[(P < 0.05) | (U < 0.4)], "step in density"),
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


GRID = (np.arange(1000) + 0.5) / 1000
LARGE = reference.draw(120_000, 0.7, 2, (0.3, 4))[0]
CHANCE = np.random.default_rng(3).random(len(LARGE))
BROKEN = {
    "straggler": (np.r_[0.6 * GRID, 0.951], pdlfdr.TailWarning, "upper tail", {"pi0": 1}),
    "thin": (LARGE[(LARGE < 0.8) | (CHANCE < 0.15)], pdlfdr.TailWarning, "thin", {"n_tests": 2e5}),
    "no nulls": (
        reference.draw(3000, 0.1, 0, (0.2, 9))[0],
        pdlfdr.TailWarning,
        "hardly any",
        {"pi0": 0.5},
    ),
    "background": (np.r_[LARGE, [0.5] * 3000], pdlfdr.HeapWarning, "3,000 tests at p = 0.5", None),
    "odd value": (np.r_[GRID, [0.3173105] * 200], pdlfdr.HeapWarning, "200 tests", None),
    "ones": (np.r_[LARGE, [1] * 2000], pdlfdr.HeapWarning, "too high", None),
    "zeros": (np.r_[CHANCE[:1000], [0] * 300], pdlfdr.HeapWarning, "300 zeros", None),
    "permutations": (np.floor(LARGE * 1000) / 999, pdlfdr.ZeroWarning, "B seems to be 999", None),
    "rounded": (LARGE.round(3), pdlfdr.ZeroWarning, "decimals=3", {"decimals": 3}),
    **{
        f"step at {at}": (
            LARGE[(at >= LARGE) | (CHANCE < 0.5)],
            pdlfdr.StepWarning,
            f"selected_below={at}",
            {"selected_below": at},
        )
        for at in (0.01, 0.05, 0.1)
    },
}


@pytest.mark.parametrize("name", BROKEN)
def test_each_kind_has_its_class_its_note_and_its_remedy(name):
    p, kind, words, declared = BROKEN[name]
    for operation in (pdlfdr.local_fdr, pdlfdr.q_value, pdlfdr.fit, pdlfdr.summary):
        with pytest.warns(kind, match=words) as caught:
            result = operation(p)
        assert len(caught) == 1
    assert str(caught[0].message).removeprefix("In the data, ") in result["notes"].item()
    if declared:
        pdlfdr.local_fdr(p, **declared)


@pytest.mark.parametrize("name", ["ones", "step at 0.05"])
@pytest.mark.parametrize("declared", [{"pi0": 0.7}, {"n_tests": 10**6}, {"decimals": 4}], ids=str)
def test_a_declaration_silences_nothing_else(name, declared):
    p, kind, *_ = BROKEN[name]
    with pytest.warns(kind):
        pdlfdr.local_fdr(p, **declared)


@pytest.mark.odd_data
@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize("name", BROKEN)
def test_dask_gives_the_same_notes(name, by):
    dd = pytest.importorskip("dask.dataframe")
    table = pd.DataFrame({"p": BROKEN[name][0]}).assign(g=lambda t: t.index % 2)
    found = pdlfdr.summary(dd.from_pandas(table, npartitions=5), by=by)
    assert found["notes"].tolist() == pdlfdr.summary(table, by=by)["notes"].tolist()


@pytest.mark.parametrize(
    "p",
    [
        np.where(
            LARGE[:9000] < 0.001,
            "< .001",
            np.where(LARGE[:9000] < 0.01, "<.01", LARGE[:9000].astype(str)),
        ),
        (np.floor(LARGE * 1000) + 1) / 1000,
        np.r_[LARGE, 10.0 ** -np.arange(20, 320), [0] * 2000],
        np.where(CHANCE < 0.5, LARGE.round(2), LARGE.round(3)).clip(0.001),
    ],
    ids=["typed bounds", "permutations", "underflow", "mixed precision"],
)
def test_what_only_looks_like_a_heap_is_quiet(p):
    assert "heap" not in pdlfdr.summary(p)["notes"].item()


def test_many_clean_families_are_quiet():
    p = reference.draw(2000 * 150, 0.4)[0]
    notes = pdlfdr.summary(p, by=np.arange(len(p)) // 150)["notes"]
    assert not notes.str.contains("too low").any()


def test_effects_that_look_like_gradual_selection_are_named_as_a_cause():
    tests = pdlfdr.simulate.TwoGroups(0.3, (1, 15)).sample(3000)
    with pytest.warns(pdlfdr.StepWarning, match="If every test that was run is here"):
        tests.lfdr.summary()


@pytest.mark.odd_data
@pytest.mark.slow
def test_the_quick_look_changes_no_verdict(monkeypatch):
    rng, samples = np.random.default_rng(0), []
    for seed in range(150):
        p = reference.draw(1500, rng.uniform(0.1, 1), seed, (0.3, 6))[0]
        samples.append(
            p[(p < rng.choice([0.01, 0.05, 0.1, 0.8, 0.99])) | (rng.random(1500) < rng.random())]
        )
    quick = [pdlfdr.summary(p)["notes"].item() for p in samples]
    assert 20 < quick.count("") < 130
    for check in CHECKS:
        monkeypatch.setattr(check, "clears", lambda evidence: False)
    assert quick == [pdlfdr.summary(p)["notes"].item() for p in samples]
