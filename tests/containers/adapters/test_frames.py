"""pandas input: types, indexes, ways of grouping, and the accessors."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

import pdlfdr
from tests import reference

P = reference.draw(300)[0]


def by_filtering(p, *keys):
    expected, p = np.full(len(p), np.nan), np.asarray(p)
    labels = list(zip(*keys, strict=True))
    for label in set(labels):
        rows = np.array([other == label for other in labels])
        expected[rows] = reference.local_fdr(p[rows], reference.storey(p[rows]))
    return expected


@pytest.mark.parametrize(
    "dtype",
    ["float32", "Float32", "Float64", "double[pyarrow]", "float[pyarrow]", object, "category"],
)
def test_numeric_types_with_missing_values(dtype):
    pytest.importorskip("pyarrow")
    p = P.astype("float32").astype(float)
    found = pd.Series([*p, None], dtype=float).astype(dtype).lfdr.local_fdr()
    assert found.dtype == np.float64
    assert_allclose(found, [*by_filtering(p, p * 0), np.nan])


@pytest.mark.parametrize("dtype", ["int64", "uint8", "Int64", object])
def test_integers(dtype):
    assert pd.Series([0, 1, 1, 1], dtype=dtype).lfdr.local_fdr().tolist() == [0, 1, 1, 1]


def test_arrays_of_any_kind():
    expected = by_filtering(P, P * 0)
    frozen = P.copy()
    frozen.flags.writeable = False
    for p in (frozen, P.repeat(2)[::2], P.astype(">f8"), list(P), tuple(P), pd.Index(P)):
        assert_allclose(pdlfdr.local_fdr(p), expected)
    grid = np.asfortranarray(P.reshape(20, 15))
    assert_allclose(pdlfdr.local_fdr(grid), expected.reshape(20, 15))
    masked = np.ma.array([*P, 7], mask=[False] * 300 + [True])
    assert_allclose(pdlfdr.local_fdr(masked), [*expected, np.nan])


def test_results_go_back_by_position_and_the_input_is_untouched(studies):
    before = studies.copy(deep=True)
    result = studies.lfdr.calibrate(by="journal", alpha=0.2)
    assert list(result.columns[4:]) == ["pseudo_label", "local_fdr", "q_value", "reject"]
    assert_allclose(result["local_fdr"], by_filtering(studies["p"], studies["journal"]))
    assert_frame_equal(result[studies.columns], before)
    result.iloc[0, 1] = 0.123
    assert_frame_equal(studies, before)


@pytest.mark.odd_data
def test_ways_of_grouping(studies):
    table = studies.assign(odd=studies["article"] % 2)
    one, two = (
        by_filtering(table["p"], *(table[k] for k in keys))
        for keys in (["journal"], ["journal", "odd"])
    )
    levels = table.set_index(["journal", "odd"])
    unused = table.astype({"journal": pd.CategoricalDtype(["Z", "C", "B", "A"])})
    for found, expected in [
        (table.lfdr.local_fdr(by=["journal", "odd"]), two),
        (levels.lfdr.local_fdr(by=["journal", "odd"]), two),
        (levels["p"].lfdr.local_fdr(by="journal"), one),
        (levels.lfdr.local_fdr(by=pd.Grouper(level=0)), one),
        (levels.groupby(level=[0, 1]).lfdr.local_fdr(), two),
        (unused.lfdr.local_fdr(by="journal"), one),
        (unused.groupby("journal", observed=False).lfdr.local_fdr(), one),
        (table.lfdr.local_fdr(by=table["journal"].to_numpy()), one),
        (table.lfdr.local_fdr(by=table["journal"].tolist()), one),
        (table.lfdr.local_fdr(by=[table["journal"], "odd"]), two),
        (table.lfdr.local_fdr(by=pd.Grouper(key="journal")), one),
        (table.groupby(pd.Grouper(key="journal", sort=True)).lfdr.local_fdr(), one),
        (table.groupby("journal", sort=False, as_index=False).lfdr.local_fdr(), one),
        (table.groupby(["journal", "odd"])["p"].lfdr.local_fdr(), two),
        (table["p"].groupby(table["journal"].to_numpy()).lfdr.local_fdr(), one),
    ]:
        assert_allclose(found, expected)
    assert unused.lfdr.summary(by="journal")["journal"].tolist() == ["C", "B", "A"]


@pytest.mark.parametrize("in_index", [False, True])
def test_time_grouper_on_unsorted_dates(studies, in_index):
    year = np.random.default_rng(0).choice([2001, 2002, 2005], len(studies))
    table = studies.assign(date=[dt.datetime(y, 1 + i % 12, 1) for i, y in enumerate(year)])
    table = table.set_index("date") if in_index else table
    grouper = pd.Grouper(key=None if in_index else "date", freq="YE")
    expected = table.assign(local_fdr=by_filtering(table["p"], year))
    assert_frame_equal(table.lfdr.calibrate(by=grouper, columns="local_fdr"), expected)
    assert_frame_equal(table.groupby(grouper).lfdr.calibrate(columns="local_fdr"), expected)
    assert_allclose(table.groupby(grouper)["p"].lfdr.local_fdr(), expected["local_fdr"])
    assert table.lfdr.summary(by=grouper)["date"].dt.year.tolist() == [2001, 2002, 2005]
    assert_allclose(table.lfdr.fit(by=grouper).predict(table), expected["local_fdr"])
    both = by_filtering(table["p"], year, table["journal"])
    assert_allclose(table.groupby([grouper, "journal"]).lfdr.local_fdr(pi0=reference.storey), both)


@pytest.mark.parametrize("name", ["calibrate", "summary", "reliability", "evaluate", "assess"])
def test_groupby_equals_by(studies, name):
    expected = getattr(pdlfdr, name)(studies, by="journal")
    assert_frame_equal(getattr(studies.groupby("journal").lfdr, name)(), expected)
    assert_frame_equal(getattr(studies.lfdr, name)(by="journal"), expected)


def test_groupby_keeps_its_own_order_and_missing_group(studies):
    table = studies.assign(journal=studies["journal"].where(studies["journal"] != "A"))
    grouped = table.groupby("journal", dropna=False, sort=False)
    found = grouped.lfdr.summary()
    assert found["n_tests"].tolist() == grouped.size().tolist()
    assert_allclose(grouped.lfdr.local_fdr(), studies.lfdr.local_fdr(by="journal"))
    assert_allclose(grouped.lfdr.fit().predict(table), grouped.lfdr.local_fdr())
    with pytest.raises(ValueError, match="already grouped"):
        grouped.lfdr.summary(by="journal")


def test_a_column_named_lfdr_stays_a_column_on_a_groupby(studies):
    grouped = studies.assign(lfdr=2.0).groupby("journal")
    assert grouped.lfdr.mean().tolist() == [2, 2, 2]


def test_series_gives_series_or_frame(studies):
    p = studies["p"]
    assert_series_equal(p.lfdr.q_value(), studies.lfdr.calibrate()["q_value"])
    assert list(p.lfdr.calibrate(columns="q_value")) == ["p", "q_value"]
    assert list(p.rename(None).lfdr.calibrate(columns="q_value")) == ["p_value", "q_value"]


@pytest.mark.parametrize("names", [[0, 1], [("a", "g"), ("a", "p")], [2.5, pd.Timestamp("2020")]])
def test_column_names_that_are_not_text(studies, names):
    table = studies[["journal", "p"]].set_axis(pd.Index(names), axis=1)
    expected = studies.lfdr.local_fdr(by="journal")
    result = table.lfdr.calibrate(names[1], by=names[0])
    assert_allclose(result["local_fdr"], expected)
    assert_allclose(result.lfdr.calibrate(names[1], by=names[0])["local_fdr"], expected)
    assert table.lfdr.summary(names[1], by=names[0]).iloc[:, 0].tolist() == ["A", "B", "C"]


OPTIONS = [{}, {"method": "smooth"}, {"shrink": True}, {"pi0": "smoother"}, {"n_tests": 9000}]


@pytest.mark.parametrize("by", [None, "journal", ["journal", "article"]])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.filterwarnings("ignore::pdlfdr.ArgumentWarning")
def test_empty_table(studies, by, options):
    empty, n = studies.iloc[:0], int(by is None)
    options = {"by": by, **options}
    assert empty.lfdr.calibrate(alpha=0.1, confidence=0.9, **options).shape == (0, 10)
    assert empty.lfdr.assess(**options).shape == (0, 7)
    summary = empty.lfdr.summary(confidence=0.9, cluster="article", **options)
    assert summary["n_tests"].tolist() == [0] * n
    assert empty.lfdr.reliability(cluster="article", **options)["n"].tolist() == [0] * 30 * n
    assert len(empty.lfdr.reliability(bandwidth="auto", **options)) == 303 * n
    assert empty.lfdr.evaluate(**options)["brier"].isna().tolist() == [True] * 3 * n
    calibrator = pdlfdr.Calibrator.from_json(empty.lfdr.fit(**options).to_json())
    assert len(calibrator.predict(empty)) == len(calibrator.to_frame()) == 0


@pytest.mark.odd_data
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_all_missing_groups_and_groups_of_one(studies, options):
    extra = pd.DataFrame({"journal": ["0", "0", "one", "Z"], "p": [np.nan, np.nan, 0.3, np.nan]})
    table, options = pd.concat([extra, studies]), {"by": "journal", **options}
    result = table.lfdr.calibrate(alpha=0.2, confidence=0.95, **options)
    assert_array_equal(result["local_fdr"].isna(), table["p"].isna())
    assert not result["reject"][table["p"].isna().to_numpy()].any()
    summary = table.lfdr.summary(confidence=0.95, **options).set_index("journal")
    assert summary.loc["0", ["n_tests", "n_missing"]].tolist() == [0, 2]
    assert summary["pi0"].isna().tolist() == [True, False, False, False, True, False]
    assert_allclose(table.lfdr.fit(**options).predict(table), result["local_fdr"])
    assert table.lfdr.evaluate(**options)["brier"].notna().sum() == 9


def test_missing_keys_get_missing_results_and_a_warning(studies):
    table = studies.assign(journal=studies["journal"].where(studies["journal"] != "A"))
    expected = studies.lfdr.local_fdr(by="journal").where(table["journal"].notna())
    for call in (
        lambda: table.lfdr.local_fdr(by="journal"),
        table.groupby("journal").lfdr.local_fdr,
    ):
        with pytest.warns(pdlfdr.LfdrWarning, match="by= is missing"):
            assert_series_equal(call(), expected)


def test_a_series_as_key_is_aligned_or_refused(studies):
    table = studies.reset_index(drop=True)
    shuffled = table["journal"].sample(frac=1, random_state=1)
    assert_series_equal(table.lfdr.local_fdr(by=shuffled), table.lfdr.local_fdr(by="journal"))
    with pytest.raises(ValueError, match="index does not match"):
        studies.lfdr.local_fdr(by=shuffled.iloc[:5])


def test_existing_columns_are_never_changed_silently(studies):
    once = studies.lfdr.calibrate(by="journal", alpha=0.2)
    assert_frame_equal(once.lfdr.calibrate(by="journal", alpha=0.2), once)
    with pytest.raises(ValueError, match=r"'pseudo_label' exists.*prefix=.*overwrite=True"):
        once.lfdr.calibrate()
    pooled = studies.lfdr.local_fdr()
    assert_allclose(once.lfdr.calibrate(alpha=0.2, overwrite=True)["local_fdr"], pooled)
    both = once.lfdr.calibrate(prefix="all_")
    assert_allclose(both["all_local_fdr"], pooled)
    assert_series_equal(both["local_fdr"], once["local_fdr"])


@pytest.mark.parametrize(
    "columns",
    [
        ["baseMean", "pvalue", "padj"],
        ["logFC", "PValue", "FDR"],
        ["t", "P.Value", "adj.P.Val"],
        ["BP", "P", "SNP"],
        ["coef", "P>|t|", "[0.025"],
        ["coef", "P>|z|", "0.975]"],
        ["T", "p-unc", "p-corr"],
        ["T", "p_val", "power"],
        ["Estimate", "Pr(>|t|)", "p.adjust"],
    ],
)
def test_the_p_value_column_of_other_tools_is_found(columns):
    table = pd.DataFrame(np.column_stack([P**2, P, np.sqrt(P)]), columns=columns)
    assert_array_equal(table.lfdr.local_fdr(), pdlfdr.local_fdr(P))


def test_unclear_columns_are_errors_that_list_the_candidates(studies):
    with pytest.raises(KeyError, match="'padj' is adjusted"):
        pd.DataFrame({"padj": P}).lfdr.local_fdr()
    for first in ("pval", "p_value"):
        with pytest.raises(ValueError, match=f"'{first}', 'p'"):
            pd.DataFrame({first: P / 2, "p": P}).lfdr.local_fdr()
    last = pd.DataFrame({"p": P / 2, "p_value": P})  # as add_p_value leaves it
    assert_array_equal(last.lfdr.local_fdr(), pdlfdr.local_fdr(P))
    with pytest.raises(KeyError, match=r"by='field'.*'journal'"):
        studies.lfdr.local_fdr(by="field")
    with pytest.raises(ValueError, match="matches 2 columns"):
        studies[["p", "p"]].lfdr.local_fdr("p")


def test_a_recomputed_p_value_that_agrees_is_no_ambiguity():
    table = pd.DataFrame({"p": P, "p_value": P * (1 - 1e-9)})
    assert_array_equal(table.lfdr.local_fdr(), pdlfdr.local_fdr(table["p_value"]))


@pytest.mark.odd_data
@pytest.mark.parametrize(
    "wrap",
    [
        lambda p: np.ma.array(p, mask=[0, 0, 0, 1]),
        lambda p: p.astype(">f4"),
        lambda p: p.astype("float16"),
        lambda p: [*p, None],
        lambda p: [np.ma.array(p[:2]), np.ma.array(p[2:], mask=[0, 1])],
        lambda p: pd.Series(p, dtype="Sparse[float32]"),
        lambda p: pd.Series(p).astype("category"),
        lambda p: pd.Series(p, dtype="Float32").astype("category"),
        lambda p: pd.Series(p, dtype="float[pyarrow]"),
    ],
)
def test_narrow_floats_are_read_alike_in_every_wrapper(wrap):
    p = np.array([0.05, 0.05, 0.5, 0.9], "float32")
    assert pdlfdr.summary(wrap(p))["n_significant"].tolist() == [2]
