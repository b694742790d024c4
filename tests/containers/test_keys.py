"""One rule decides what a key is and how it lines up, whatever the container."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pdlfdr
from tests import reference, strategies

pytestmark = pytest.mark.odd_data
DAYS = pd.to_datetime(["2021-03-05", "2019-07-01", "2020-12-31", "2018-01-01"])
KEYS = {
    "integers": lambda g: g * 7 - 9,
    "big-endian": lambda g: g.astype(">i4"),
    "float16": lambda g: g.astype("float16"),
    "text": lambda g: np.array(["d", "b", "", "a"], dtype=object)[g],
    "categories": lambda g: pd.Categorical.from_codes(g, ["z", "y", "x", "w", "unused"]),
    "nullable": lambda g: pd.array(g, "Int64"),
    "times": lambda g: DAYS[g],
}
INDEXES = {
    "default": lambda n: pd.RangeIndex(n),
    "reversed": lambda n: pd.Index(np.arange(n)[::-1]),
    "duplicated": lambda n: pd.Index(np.arange(n) % 3),
    "levels": lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 2, np.arange(n) // 2]),
}


def as_grid(table):
    return xr.Dataset({name: ("row", np.asarray(column)) for name, column in table.items()})


WAYS = {
    "name": lambda t: (t, {"by": "size"}),
    "series": lambda t: (t["p"], {"by": t["size"]}),
    "array": lambda t: (t["p"].to_numpy(), {"by": t["size"].array}),
    "Grouper": lambda t: (t, {"by": pd.Grouper(key="size", sort=True)}),
    "GroupBy": lambda t: (t.groupby("size", as_index=False, sort=False, observed=False), {}),
    "selected": lambda t: (t.groupby(["size"], observed=True)["p"], {}),
    "grid": lambda t: (as_grid(t), {"by": "size"}),
}


@settings(max_examples=150)
@given(strategies.grouped, *(st.sampled_from(list(d)) for d in (KEYS, INDEXES, WAYS)))
@pytest.mark.slow
def test_every_family_is_fitted_as_if_alone(rows, key, index, way):
    group, p = map(np.array, zip(*rows, strict=True))
    table = pd.DataFrame({"p": p, "size": KEYS[key](group)}).set_axis(INDEXES[index](len(p)))
    data, options = WAYS[way](table)
    result = pdlfdr.calibrate(data, **options)
    assessed = pdlfdr.assess(data, score="p_value", **options)["p_value_reliability"]
    predicted = pdlfdr.fit(data, **options).predict(data, **options)
    shares = []
    for g in np.unique(group):
        own, mine = p[group == g], group == g
        shares.append(pi0 := reference.storey(own))
        for found, expected in [
            (result["local_fdr"], reference.local_fdr(own, pi0)),
            (predicted, reference.local_fdr(own, pi0)),
            (result["q_value"], reference.q_values(own, pi0)),
            (result["pseudo_label"], reference.pseudo_labels(own, pi0)),
            (assessed, pdlfdr.assess(own, score="p_value")["p_value_reliability"]),
        ]:
            assert_allclose(np.asarray(found)[mine], expected, rtol=1e-9, atol=1e-300)
    assert_allclose(np.sort(pdlfdr.summary(data, **options)["pi0"]), np.sort(shares))


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    when = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(700 * 24, size=900), "h")
    keys = {name: rng.integers(2, size=900) for name in "ab"}
    return pd.DataFrame({"p": reference.draw(900, 0.5)[0], **keys, "when": when})


@pytest.mark.parametrize("rule", [{"key": "when", "freq": "YS"}, {"key": "a", "sort": True}])
def test_a_grouper_gives_the_same_however_it_was_used_before(table, rule):
    grouper, name = pd.Grouper(**rule), rule["key"]
    for rows in (table, table.sort_values(name, kind="stable"), table.iloc[::-1], table):
        key = rows["when"].dt.year if name == "when" else rows["a"]
        expected = rows.lfdr.q_value(by=key)
        pd.testing.assert_series_equal(rows.groupby(grouper).lfdr.q_value(), expected)
        pd.testing.assert_series_equal(rows.lfdr.q_value(by=grouper), expected)
        found = rows.groupby([pd.Grouper(**rule), "b"])["p"].lfdr.q_value()
        pd.testing.assert_series_equal(found, rows.lfdr.q_value(by=[key, "b"]))


def test_a_grouper_that_has_moved_on_is_refused(table):
    grouper = pd.Grouper(key="a", sort=True)
    first = table.groupby(grouper)
    table.iloc[:50].groupby(grouper)
    with pytest.raises(ValueError, match="has since sorted another table"):
        first.lfdr.q_value()


def test_labelled_arguments_are_matched_by_label(table):
    expected = table.lfdr.q_value(by="a")
    assert_allclose(table.lfdr.q_value(by=table["a"][::-1].to_xarray()), expected)
    levels = table.set_index([table.index % 30, table.index // 30]).rename_axis(["x", "y"])
    assert_allclose(levels.lfdr.q_value(by=levels["a"].swaplevel()), expected)
    field = levels[["p", "a"]].to_xarray()
    expected = field.lfdr.q_value(by="a")
    for key in (field["a"].T.variable, levels["a"], levels["a"].swaplevel()[::-1]):
        assert_allclose(field["p"].lfdr.q_value(by=key), expected)
    assert_allclose(pdlfdr.q_value(field["p"].variable, by=field["a"].T), expected)
    with pytest.raises(ValueError, match="index does not match"):
        field.lfdr.q_value(by=table["a"])
    assert_allclose(field.lfdr.q_value(dim=iter(["x"])), field.lfdr.q_value(dim="x"))


def test_time_bins_on_a_grid(table):
    line = table.set_index("when").sort_index()["p"]
    years = pd.Grouper(key="when", freq="YS")
    assert_allclose(line.to_xarray().lfdr.q_value(by=years), line.lfdr.q_value(by=line.index.year))


def test_masks_inside_lists():
    rows = [np.ma.array([0.01, 0.0], mask=[0, 1]), np.ma.array([0.5, 0.9])]
    expected = [[0.03, np.nan], [0.75, 0.9]]
    assert_allclose(pdlfdr.q_value(rows, pi0=1), expected)
    assert_allclose(pdlfdr.q_value([rows], pi0=1), [expected])
    assert_allclose(pdlfdr.q_value([0.01, np.ma.masked, 0.5, 0.9], pi0=1), np.ravel(expected))
