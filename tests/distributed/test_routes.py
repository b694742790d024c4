"""Every option runs on Dask and gives what pandas gives, by whichever route its sizes call for."""

import re
import warnings
from functools import reduce

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pdlfdr
from pdlfdr.distributed import counts, whole
from pdlfdr.stats.arrays.running import RunningMeans
from pdlfdr.stats.arrays.sample import list_means
from pdlfdr.stats.covariates import quantiles
from pdlfdr.stats.covariates.terms import CovariateBins
from tests.distributed.test_partitions import split

pytestmark = pytest.mark.odd_data


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def scan(m, seed=0, spread=1.0):
    rng = np.random.default_rng(seed)
    x = rng.random(m)
    kind = rng.choice(["intron", "exon", "other"], m)
    se = rng.lognormal(-1, 0.3, m)
    real = rng.random(m) < 0.03 + 0.3 * (x > 0.7) + 0.1 * (kind == "exon")
    z = rng.normal(real * rng.normal(0, 1.2, m) / se, spread)
    p = 2 * stats.norm.sf(abs(z))
    table = pd.DataFrame({"p": p, "z": z, "b": z * se, "se": se, "x": x, "kind": kind})
    table = table.assign(g=rng.choice(list("dcba"), m), article=np.arange(m) // 4, lower=0.9 * p)
    typed = np.where(p > 0.6, "ns", np.where(p < 0.001, "<.001", p.round(4).astype(str)))
    return table.assign(typed=typed, year=2000 + table.index % 9).set_axis(table.index // 2)


SMALL = scan(2400)
SMALL.iloc[5:9, :3] = np.nan
SMALL.iloc[20:23, SMALL.columns.get_loc("g")] = None
CUTS = [5, 700, 700, 1900]
EFFECTS = {"estimate": "b", "se": "se"}


def said_and_found(data, operation, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = getattr(pdlfdr, operation)(data, **options)
        found = found.compute() if hasattr(found, "compute") else found
    found = found.to_frame().reset_index() if hasattr(found, "to_frame") else found
    return {(one.category, str(one.message)) for one in caught}, found


def assert_same(found, expected, **tolerance):
    numbers = expected.select_dtypes(["number", "bool"]).columns
    assert list(found) == list(expected)
    assert_allclose(found[numbers].astype(float), expected[numbers].astype(float), **tolerance)


BY_FAMILY = [
    ("calibrate", {"cluster": "article", "confidence": 0.9, "alpha": 0.2}),
    ("calibrate", {"p": "typed"}),
    ("calibrate", {"p": "typed", "decimals": "auto", "selection_ratio": 2}),
    ("calibrate", {"p_lower": "lower", "method": "smooth"}),
    ("calibrate", {"pi0": lambda p: min(2 * p.mean(), 1)}),
    ("calibrate", {"covariates": ["x", "kind"], "confidence": 0.9}),
    ("add_effects", EFFECTS),
    ("add_effects", {"t": "z", "df": 9, "null": "conservative"}),
    ("assess", {"bins": "quantile", "cluster": "article"}),
    ("summary", {"cluster": "article", "selection_ratio": "auto", "confidence": 0.9}),
    ("summary", {"p": "typed", "selected_below": 0.9}),
    ("fit", {"covariates": ["x", "kind"], "confidence": 0.9}),
    ("null_proportion", {"covariates": "x"}),
    ("replicability", {**EFFECTS, "cluster": "article"}),
]
JOINT = [
    ("calibrate", {"shrink": True}),
    ("add_effects", {**EFFECTS, "shrink": True}),
    ("compare", {"covariates": "x", "folds": 2}),
    ("compare", {"candidates": {"one": {"by": None}, "two": {"by": "kind"}}, "cluster": "article"}),
    ("differences", {"cluster": "article", "pairwise": True}),
    ("differences", {"column": "replication_rate", "z": "z"}),
    ("trend", {"over": "year"}),
    ("evaluate", {"covariates": "x", "confidence": 0.95}),
    ("reliability", {"bins": "isotonic"}),
]


def name_of(value):
    return value if isinstance(value, str) else "+".join(value)


@pytest.mark.parametrize(("operation", "options"), BY_FAMILY + JOINT, ids=name_of)
def test_a_small_table_has_the_results_and_the_warnings_of_pandas(operation, options):
    options = {"by": "g", **options}
    expected_warnings, expected = said_and_found(SMALL, operation, options)
    said, found = said_and_found(split(SMALL, CUTS), operation, options)
    assert_same(found, expected, rtol=1e-9)
    assert said == expected_warnings


@pytest.mark.parametrize(("operation", "options"), BY_FAMILY, ids=name_of)
@pytest.mark.slow
def test_families_go_to_workers_in_batches(operation, options, monkeypatch):
    options = {"by": "g", **options}
    expected_warnings, expected = said_and_found(SMALL, operation, options)
    sizes = []
    run = whole.Route._run
    monkeypatch.setattr(
        whole.Route, "_run", lambda *given: sizes.append(len(given[-1])) or run(*given)
    )
    with dask.config.set({"pdlfdr.most-rows": 700}):
        said, found = said_and_found(split(SMALL, CUTS), operation, options)
    assert len(sizes) >= 4
    assert max(sizes) <= 700
    assert_same(found, expected, rtol=1e-6, atol=1e-8)
    assert {kind for kind, _ in said} == {kind for kind, _ in expected_warnings}


def test_a_finding_in_several_batches_is_given_once():
    cut = SMALL.query("p < 0.05 and g == g")
    options = {"by": "g", "cluster": "article"}
    with dask.config.set({"pdlfdr.most-rows": 150}):
        said, _ = said_and_found(split(cut, [100]), "summary", options)
    assert said == said_and_found(cut, "summary", options)[0] != set()


def test_a_calibrator_from_batches_scores_new_rows():
    options = {"by": "g", "covariates": ["x", "kind"]}
    rows = SMALL.dropna()
    with dask.config.set({"pdlfdr.most-rows": 700}):
        stored = pdlfdr.fit(split(rows, CUTS), **options).to_json()
    assert_allclose(
        pdlfdr.Calibrator.from_json(stored).predict(rows), pdlfdr.local_fdr(rows, **options), 1e-6
    )


@pytest.mark.parametrize(
    ("operation", "options", "reason"),
    [
        ("summary", {"by": "g", "cluster": "article"}, r"cluster= .* 6\d\d rows of family '.'"),
        ("calibrate", {"p": "typed"}, '"ns".* all 2,400 rows'),
        ("calibrate", {"by": "article", "shrink": True}, "shrink=True .* all 2,400 rows"),
        ("differences", {"by": "g"}, "differences .* limit is 500"),
    ],
)
def test_too_large_a_family_is_refused_before_it_is_moved(operation, options, reason, monkeypatch):
    monkeypatch.setattr(whole.Route, "_cut", lambda *_: pytest.fail("rows were moved"))
    with dask.config.set({"pdlfdr.most-rows": 500}), pytest.raises(NotImplementedError) as error:
        said_and_found(split(SMALL, CUTS), operation, options)
    assert re.search(reason, str(error.value))


def test_text_without_ranges_still_runs_at_any_size():
    table = SMALL.assign(typed=SMALL["typed"].replace("ns", "0.8"))
    with dask.config.set({"pdlfdr.most-rows": 10}):
        for operation in ("calibrate", "summary"):
            found = said_and_found(split(table, CUTS), operation, {"p": "typed"})[1]
            assert_same(found, said_and_found(table, operation, {"p": "typed"})[1], rtol=1e-9)


@pytest.mark.parametrize("limit", [10**6, 1000])
@pytest.mark.parametrize(
    ("operation", "options"),
    [("calibrate", {"covariates": "x"}), ("add_effects", EFFECTS)],
    ids=name_of,
)
def test_results_are_lazy_and_stay_on_their_rows(operation, options, limit):
    table = SMALL.reset_index(drop=True)
    expected = getattr(pdlfdr, operation)(table, **options)
    with dask.config.set({"pdlfdr.most-rows": limit}, scheduler=lambda *_, **__: 1 / 0):
        lazy = getattr(pdlfdr, operation)(dd.from_pandas(table, npartitions=4), **options)
    assert_same(lazy.head(3), expected.head(3), atol=1e-3)
    assert_same(lazy[lazy["x"] > 0.8].compute(), expected.query("x > 0.8"), atol=1e-3)
    assert_same(lazy.shuffle("article").compute().sort_index(), expected, atol=1e-3)


def test_equal_text_and_numbers_are_told_apart():
    table = SMALL.dropna().assign(g=lambda t: np.where(t["x"] > 0.7, 1, np.array("1", object)))
    table = pd.concat([table, table.assign(g=np.array(1, object))])
    options = {"by": "g", "pi0": np.mean}
    with dask.config.set({"dataframe.convert-string": False}):
        found = pdlfdr.local_fdr(split(table, [900]), **options).compute()
    assert_allclose(found, pdlfdr.local_fdr(table, **options))


@pytest.mark.parametrize("operation", ["calibrate", "summary"])
def test_an_empty_table(operation):
    options = {"by": "g", "cluster": "article", "confidence": 0.9}
    assert said_and_found(split(SMALL[:0], [0]), operation, options)[1].empty


def test_plots_and_the_report_take_the_general_route():
    table = SMALL.dropna()
    lazy = split(table, CUTS)
    for plot, options in [("effects", EFFECTS), ("curve", {"pseudo_labels": True})]:
        found, expected = (getattr(pdlfdr.plot, plot)(data, **options) for data in (lazy, table))
        assert_allclose(found.collections[0].get_offsets(), expected.collections[0].get_offsets())
    options = {"by": "g", "cluster": "article", "covariates": "x", **EFFECTS}
    assert repr(pdlfdr.report(lazy, **options)) == repr(pdlfdr.report(table, **options))
    assert pdlfdr.expectation(np.multiply, lazy) == pdlfdr.expectation(np.multiply, table)


LARGE = scan(60_000, 1).assign(g=lambda t: np.where(t["article"] % 40, "large", "small"))
FROM_COUNTS = [
    ("calibrate", {"covariates": "x", "alpha": 0.2}),
    ("calibrate", {"covariates": ["x", "kind"], "by": "g", "confidence": 0.9}),
    ("calibrate", {"covariates": "x", "selection_ratio": 2, "decimals": 3, "columns": "q_value"}),
    ("summary", {"covariates": ["kind", "year"], "selected_below": 0.5, "confidence": 0.9}),
    ("add_effects", EFFECTS),
    ("add_effects", {**EFFECTS, "df": 12, "by": "g", "shrink": True, "min_effect": 0.2}),
    ("add_effects", {"z": "z", "null": "empirical", "by": "g"}),
    ("add_effects", {"p": "p", "selected_below": 0.05}),
    ("add_effects", {"z": "z", "selection_ratio": "auto"}),
    ("replicability", {**EFFECTS, "by": "g"}),
]


@pytest.mark.slow
@pytest.mark.parametrize("order", ["x", "p", "article"])
@pytest.mark.parametrize(("operation", "options"), FROM_COUNTS, ids=name_of)
def test_a_family_too_large_to_move_is_fitted_from_counts(operation, options, order, monkeypatch):
    monkeypatch.setattr(whole.Route, "_cut", lambda *_: pytest.fail("rows were moved"))
    monkeypatch.setattr(counts, "_SAMPLE", 10_000)
    rows = np.argsort(LARGE[order].to_numpy(), kind="stable")
    table = LARGE.iloc[rows]
    expected_warnings, expected = said_and_found(LARGE, operation, options)
    expected = expected.iloc[rows] if len(expected) == len(table) else expected
    with dask.config.set({"pdlfdr.most-rows": 20_000}):
        said, found = said_and_found(split(table, [3, 25_000, 25_000, 34_000]), operation, options)
    assert_same(found, expected, atol=0.002, rtol=0.002)
    assert {kind for kind, _ in said} == {kind for kind, _ in expected_warnings}


@pytest.mark.parametrize(
    ("operation", "options", "table", "words"),
    [
        ("add_effects", {"z": "z"}, scan(6000, spread=1.6).query("abs(z) < 6"), "is wide"),
        ("add_effects", {"z": "z"}, scan(6000).query("p < 0.01"), "and stop"),
        ("add_effects", {"z": "z"}, scan(3000).assign(z=lambda t: abs(t["z"])), "one sign"),
        ("calibrate", {"covariates": "se"}, scan(3000).assign(se=lambda t: t["z"] ** 2), "on p"),
    ],
    ids=["wide", "cut", "absolute", "circular"],
)
def test_a_fit_from_counts_is_checked(operation, options, table, words):
    with dask.config.set({"pdlfdr.most-rows": 100}):
        said, _ = said_and_found(split(table, [200]), operation, options)
    assert words in " ".join(text for _, text in said)
    assert {kind for kind, _ in said} == {
        one for one, _ in said_and_found(table, operation, options)[0]
    }


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1000), st.integers(1, 3))),
    st.integers(0, 30),
)
def test_running_means_add_up(rows, cut):
    family, values, weight = np.array(rows, dtype=int).reshape(-1, 3).T
    values = (values / 1000) ** 9
    parts = [RunningMeans.of(values[s], family[s], 3, 1.0 * weight[s]) for s in np.s_[:cut, cut:]]
    expected = list_means(values, family, 3, 1.0 * weight)
    assert_allclose((parts[0] + parts[1]).at(values, family), expected, rtol=1e-9)


def test_running_means_are_close_whatever_the_values():
    rng = np.random.default_rng(0)
    atoms = rng.choice([0.9, 0.9 + 1e-9, 1], 200_000)
    values = np.r_[rng.random(200_000) ** 20, atoms, rng.normal(0.5, 1e-7, 200_000)]
    family = np.zeros(len(values), dtype=int)
    first, *later = (
        RunningMeans.of(one, family[: len(one)], 1, None)
        for one in np.split(rng.permutation(values), 6)
    )
    found = sum(later, first)
    assert len(found.x) < 30_000
    assert_allclose(found.at(values, family), list_means(values, family, 1, None), atol=0.001)


@pytest.mark.parametrize("dtype", ["int64", "bool", "int64[pyarrow]", "bool[pyarrow]", "category"])
def test_a_column_may_have_its_missing_values_in_one_partition(dtype):
    table = SMALL.dropna().reset_index(drop=True)
    table["v"] = (
        (table["x"] > 0.7).astype(float).astype(dtype.replace("[pyarrow]", "")).astype(dtype)
    )
    lazy = dd.from_pandas(table, npartitions=3)
    lazy = lazy.assign(v=lazy["v"].where(lazy["article"] > 2))
    expected = pdlfdr.local_fdr(lazy.compute(), covariates="v")
    assert_allclose(pdlfdr.local_fdr(lazy, covariates="v").compute(), expected)
    assert expected.notna().all()


def test_large_whole_numbers_are_told_apart():
    table = pd.concat([SMALL.assign(g=2**60), SMALL[:1000].assign(g=2**60 + 1)])
    found = pdlfdr.local_fdr(split(table, [900]), by="g", pi0=np.mean).compute()
    assert_allclose(found, pdlfdr.local_fdr(table, by="g", pi0=np.mean))


@pytest.mark.parametrize("limit", [100, 700])
@pytest.mark.parametrize(
    ("operation", "options"), [("calibrate", {}), ("replicability", {"z": "z"})], ids=name_of
)
def test_a_missing_key_may_be_a_family(operation, options, limit):
    options = {"by": pd.Grouper(key="g", dropna=False), **options}
    with dask.config.set({"pdlfdr.most-rows": limit}):
        found = said_and_found(split(SMALL, CUTS), operation, options)[1]
    assert_same(found, said_and_found(SMALL, operation, options)[1], rtol=1e-5)


def test_effects_from_text_go_in_batches():
    table = SMALL.assign(text=SMALL["p"].map("{:.3g}".format))
    options = {"p": "text", "by": "g"}
    with dask.config.set({"pdlfdr.most-rows": 700}):
        found = said_and_found(split(table, CUTS), "add_effects", options)[1]
    assert_same(found, said_and_found(table, "add_effects", options)[1], rtol=1e-6)


def test_categories_are_counted_in_the_table_and_not_in_its_sample(monkeypatch):
    monkeypatch.setattr(counts, "_SAMPLE", 300)
    with dask.config.set({"pdlfdr.most-rows": 1000}):
        found = pdlfdr.local_fdr(
            split(SMALL.astype({"article": "category"}), CUTS), covariates="article"
        )
        assert found.compute().notna().sum() == SMALL["p"].count()
        with pytest.raises(ValueError, match="2,396 categories for 2,396 tests"):
            pdlfdr.summary(split(SMALL.astype({"x": "category"}), CUTS), covariates="x")


@settings(max_examples=60)
@given(
    st.integers(1, 3000),
    st.sampled_from([2, 31, 34, 200, 10**6]),
    st.integers(0, 400),
    st.randoms(),
)
def test_quantiles_of_pieces_are_exact(n, n_values, n_sampled, random):
    rng = np.random.default_rng(random.getrandbits(32))
    x = np.floor(n_values * rng.random(n) ** 3) - 5
    x[rng.random(n) < 0.1] = np.nan
    pieces = np.split(x, np.sort(rng.integers(n, size=2)))
    found = quantiles.Quantiles.around(x[:n_sampled])
    found = reduce(quantiles.Quantiles.plus_counted, map(found.counted, pieces))
    found = reduce(quantiles.Quantiles.plus_collected, map(found.collected, pieces))
    for ours, theirs in zip(found.bins(), CovariateBins.of(x, is_category=False), strict=True):
        assert ours.tolist() == theirs.tolist()
