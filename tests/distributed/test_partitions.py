"""Dask DataFrames give pandas' results, however they are cut up."""

import importlib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pdlfdr
from pdlfdr.stats.assessment import crossfit
from tests import reference, strategies

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
importlib.import_module("pdlfdr.dask")


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def split(table, cuts):
    """Partitions of any size, empty ones included, with the rows in their order."""
    edges = [0, *sorted(cuts), len(table)]
    parts = [table.iloc[a:b] for a, b in pairwise(edges)]
    return dd.from_delayed([dask.delayed(part) for part in parts], table.iloc[:0])


def same(found, expected):
    assert_frame_equal(found, expected, check_dtype=False, rtol=1e-9, atol=1e-300)


@pytest.mark.odd_data
@settings(max_examples=40)
@given(strategies.grouped, st.lists(st.integers(0, 40), max_size=4), st.sampled_from([None, "g"]))
@pytest.mark.slow
def test_any_partitioning_equals_pandas(rows, cuts, by):
    table = pd.DataFrame(rows, columns=["g", "p"])
    lazy, options = split(table, cuts), {"by": by, "alpha": 0.31, "confidence": 0.9}
    same(lazy.lfdr.calibrate(**options).compute(), table.lfdr.calibrate(**options))
    same(lazy.lfdr.summary(**options), table.lfdr.summary(**options))


OPTIONS = [
    {},
    {"by": "journal"},
    {"by": ["journal", "is_null"], "pi0": "bootstrap"},
    {"by": "journal", "method": "smooth"},
    {"pi0": "smoother", "decimals": 3},
    {"selected_below": 0.3},
    {"by": "journal", "n_tests": {"A": 900, "B": 1000, "C": 7000}},
]


@pytest.mark.odd_data
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("arrange", ["shuffled", "sorted", "rounded"])
@pytest.mark.slow
def test_options_equal_pandas(studies, options, arrange):
    table = studies.assign(p=studies["p"].mask(studies["article"] == 3))
    table = table.sort_values(["journal", "p"]) if arrange == "sorted" else table
    table = table.round(2) if arrange == "rounded" else table
    lazy = split(table, [5, 700, 700, 1900])
    expected = table.lfdr.calibrate(alpha=0.2, **options)
    same(lazy.lfdr.calibrate(alpha=0.2, **options).compute(), expected)
    assert_allclose(lazy.lfdr.local_fdr(**options).compute(), expected["local_fdr"])
    same(lazy.lfdr.summary(**options), table.lfdr.summary(**options))
    calibrator = lazy.lfdr.fit(**options)
    same(calibrator.to_frame(), table.lfdr.fit(**options).to_frame())
    assert_allclose(calibrator.predict(lazy).compute(), expected["local_fdr"])


def test_chains_stay_lazy(literature):
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    table = literature.drop(columns="p_value")
    calibrator = literature.lfdr.fit(by="field")

    def chain(data):
        data = data.lfdr.add_p_value(t="t", df="df", null="theoretical").lfdr.calibrate(
            by="journal", alpha=0.2
        )
        data = data.lfdr.calibrate(by="journal", alpha=0.2)
        data = data.assign(q=data["p_value"].lfdr.q_value(), new=calibrator.predict(data))
        return data[data["reject"]].lfdr.add_p_value(z="t", prefix="z_")

    with dask.config.set(scheduler=refuse):
        lazy = chain(dd.from_pandas(table, npartitions=5))
    same(lazy.compute(), chain(table))


@pytest.mark.parametrize("by", [None, "g"])
def test_from_parquet_with_filters_and_projections(tmp_path, by):
    p = reference.draw(120_000)[0]
    table = pd.DataFrame({"p": p, "g": np.arange(len(p)) % 3} | {f"x{i}": p for i in range(8)})
    for i in range(12):
        table.iloc[i * 10_000 : (i + 1) * 10_000].to_parquet(
            tmp_path / f"{i:02}.parquet", index=False
        )
    lazy = dd.read_parquet(tmp_path)
    lazy, table = lazy[lazy["g"] > 0], table[table["g"] > 0]
    expected = table.lfdr.calibrate(by=by)
    for name in ("local_fdr", "q_value"):
        assert_allclose(lazy.lfdr.calibrate(by=by)[name].compute(), expected[name])
        values = getattr(pdlfdr, name)(lazy, by=by)
        assert_allclose(values.compute(), expected[name])
        both = lazy.assign(new=values)[["p", "new"]].compute()
        assert_allclose(both, expected[["p", name]])
    first = lazy.lfdr.calibrate(by=by).head(3)
    assert_allclose(first["q_value"], expected["q_value"].iloc[:3])
    assert_allclose(lazy.lfdr.calibrate(by=by).tail(3)["q_value"], expected["q_value"].iloc[-3:])
    third = lazy.lfdr.calibrate(by=by).partitions[1].compute()
    assert_allclose(third["q_value"], expected.set_index("p").loc[third["p"], "q_value"])


@pytest.mark.parametrize(
    "options", [{}, {"by": "journal"}, {"labels": "is_null"}, {"bandwidth": 0.1}], ids=str
)
def test_given_scores_are_judged_exactly_as_in_pandas(studies, options):
    table = studies.assign(root=studies["p"] ** 0.5)
    options = {"score": ["p_value", "root", np.square], **options}
    lazy = split(table, [5, 700, 700, 1900])
    for function in (pdlfdr.reliability, pdlfdr.evaluate):
        assert_frame_equal(
            function(lazy, **options), function(table, **options), check_dtype=False, atol=1e-9
        )


@pytest.mark.parametrize("options", [{}, {"folds": 3, "by": "g"}, {"labels": "is_null"}], ids=str)
def test_cross_fitting_equals_pandas_on_the_same_folds(options, monkeypatch):
    from pdlfdr.distributed import assessment as distributed_assessment
    from pdlfdr.engine.assessment import forecasts as judged

    def by_digits(intake, folds):
        return (intake.tests.x * 1e9).astype(int) % folds

    p, null = reference.draw(20_000)
    table = pd.DataFrame({"p": p, "is_null": null, "g": np.arange(len(p)) % 2})
    lazy = dd.from_pandas(table, npartitions=6)
    monkeypatch.setitem(dask.config.config, "pdlfdr", {"most-rows": 100})  # so that the rows stay
    random = lazy.lfdr.evaluate(**options)
    assert_allclose(random["brier"], table.lfdr.evaluate(**options)["brier"], atol=0.02)
    monkeypatch.setattr(judged, "_split", lambda intake, plan: by_digits(intake, plan.folds))
    monkeypatch.setattr(
        distributed_assessment._AssessmentTasks,
        "_fold",
        lambda self, intake, _: by_digits(intake, self.scoring.folds),
    )
    for function in (pdlfdr.reliability, pdlfdr.evaluate):
        assert_frame_equal(function(lazy, **options), function(table, **options), atol=1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.lfdr.local_fdr(by=np.zeros(2800)),
        lambda d: d.lfdr.local_fdr(by=pd.Grouper(key="journal", freq="D")),
    ],
)
def test_what_cannot_run_says_so(studies, call):
    with pytest.raises(NotImplementedError, match="cannot run on a Dask DataFrame"):
        call(split(studies, [1000]))


def test_errors_and_warnings_come_when_computed(studies):
    bad = split(studies.assign(p=studies["p"] * 2), [1000]).lfdr.local_fdr()
    with pytest.raises(ValueError, match=r"\[0, 1\]"):
        bad.compute()
    selected = split(studies[studies["p"] < 0.05], [100])
    for compute in (selected.lfdr.calibrate().compute, selected.lfdr.summary):
        with pytest.warns(pdlfdr.LfdrWarning, match="selected_below") as caught:
            compute()
        assert len(caught) == 1


@pytest.mark.parametrize(
    "options", [{}, {"by": "journal", "bandwidth": 0.1}, {"labels": "is_null", "folds": 3}], ids=str
)
def test_assess_is_lazy_and_equals_pandas_on_the_same_folds(studies, options, monkeypatch):
    def by_value(tests, clusters, n, seed):
        return crossfit.folds_by_value(tests, n, seed, 0)

    monkeypatch.setattr(crossfit, "assign_folds", by_value)
    monkeypatch.setitem(dask.config.config, "pdlfdr", {"most-rows": 100})  # so that the rows stay
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed too early")):
        lazy = split(studies, [5, 700, 700, 1900]).lfdr.assess(**options)
    expected = studies.lfdr.assess(**options)
    assert_frame_equal(lazy.compute(), expected, check_dtype=False, atol=1e-9)
    assert_frame_equal(lazy.head(3), expected.head(3), check_dtype=False, atol=1e-9)


@pytest.mark.odd_data
@pytest.mark.parametrize(
    "options", [{}, {"by": "journal", "selection_ratio": 2}, {"n_tests": 9000}], ids=str
)
def test_plots_draw_what_pandas_draws(studies, options):
    import matplotlib.pyplot as plt

    lazy = split(studies, [5, 700, 1900])
    found, expected = (
        data.lfdr.plot.overview(confidence=0.9, **options).axes for data in (lazy, studies)
    )
    for ours, theirs in zip(found[:2], expected[:2], strict=True):
        assert_allclose(*([bar.get_height() for bar in ax.patches] for ax in (ours, theirs)))
        assert_allclose(ours.lines[0].get_xydata(), theirs.lines[0].get_xydata())
        assert [text.get_text() for text in ours.texts] == [
            text.get_text() for text in theirs.texts
        ]
    (x, q), (all_x, all_q) = (axes[1].lines[1].get_data() for axes in (found, expected))
    assert_allclose(q, np.interp(x, all_x, all_q), atol=0.01)
    plt.close("all")
