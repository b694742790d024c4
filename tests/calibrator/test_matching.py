"""predict finds the fitted keys by name, and keeps the fitted time bins."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests import reference

pytestmark = pytest.mark.odd_data


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    when = pd.Timestamp("2020-01-15 07:00") + pd.to_timedelta(rng.integers(9000, size=3000), "h")
    keys = {name: rng.integers(2, size=3000) for name in "ab"}
    return pd.DataFrame({"p": reference.draw(3000, 0.5)[0], **keys, "when": when})


def test_keys_in_any_order(table):
    fitted, expected = table.lfdr.fit(by=["a", "b"]), table.lfdr.local_fdr(by=["a", "b"])
    renamed = table.rename(columns={"a": "c"})
    for found in (
        fitted.predict(table.groupby(["b", "a"])),
        fitted.predict(table, by=["b", "a"]),
        fitted.predict(table["p"], by=[table["b"], table["a"]]),
        fitted.predict(renamed, by=["b", "c"]),
    ):
        assert_array_equal(found, expected)


def test_what_is_ambiguous_is_refused(table):
    with pytest.raises(ValueError, match=r"grouped by \['b'\], but this Calibrator by \['a'\]"):
        table.lfdr.fit(by="a").predict(table.groupby("b"))
    flipped = 1 - table["a"]
    for fitted in (table["p"].lfdr.fit(by=flipped), table[["p"]].groupby(flipped).lfdr.fit()):
        with pytest.raises(ValueError, match="with by="):
            fitted.predict(table)
        assert_array_equal(fitted.predict(table, by=flipped), table.lfdr.local_fdr(by="a"))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize(
    "rule",
    [
        *({"freq": freq} for freq in ("2MS", "2ME", "3W", "2QS", "45D", "1000h")),
        {"freq": "2MS", "label": "right"},
        {"freq": "2ME", "label": "left"},
        {"freq": "1000h", "origin": "start"},
        {"freq": "1000h", "origin": "end"},
        {"freq": "1000h", "offset": "20h", "closed": "right"},
    ],
    ids=str,
)
def test_the_fitted_time_bins_are_kept(table, rule, zone):
    if zone:
        table["when"] = table["when"].dt.tz_localize("UTC").dt.tz_convert(zone)
    grouper = pd.Grouper(key="when", **rule)
    fitted = table.lfdr.fit(by=grouper)
    expected = table.groupby(grouper).lfdr.local_fdr()
    for start, stop in [("2020", "2022"), ("2020-02-10", "2020-11-03"), ("2020-05-20", "2022")]:
        part = table[table["when"].between(start, stop)]
        assert_array_equal(fitted.predict(part), expected[part.index])
    assert_array_equal(fitted.predict(part.groupby(grouper)), expected[part.index])
    with pytest.raises(ValueError, match=r"outside this Calibrator's bins|not seen"):
        fitted.predict(table.assign(when=table["when"] - pd.Timedelta(days=900)))


def test_fitted_bins_of_periods_are_kept(table):
    table["when"] = table["when"].dt.to_period("D")
    with warnings.catch_warnings():
        # Some versions of pandas deprecate the grouping of periods.
        warnings.simplefilter("ignore", FutureWarning)
        grouper = pd.Grouper(key="when", freq="45D")
        fitted = table.lfdr.fit(by=grouper)
        expected = table.lfdr.local_fdr(by=grouper)
        later = table[table["when"] >= "2020-04-10"]
        assert_array_equal(fitted.predict(later), expected[later.index])


@pytest.mark.parametrize(
    ("name", "looked_up"), [("depth", "depth"), (None, "covariate_1"), ("a", "covariate_1")]
)
def test_a_covariate_given_as_data_keeps_its_name_unless_another_column_has_it(
    table, name, looked_up
):
    values = pd.Series(np.linspace(0, 1, len(table)), name=name)
    fitted = table.lfdr.fit(covariates=values)
    assert_allclose(
        fitted.predict(table.assign(**{looked_up: values})), table.lfdr.local_fdr(covariates=values)
    )
    with pytest.raises(KeyError, match=looked_up):
        fitted.predict(table)


@pytest.mark.parametrize("bound", [0.001, 0.05, 0.3])
def test_a_new_bound_gets_the_mean_of_the_fitted_tests_beyond_it(table, bound):
    fitted = table.lfdr.fit()
    beyond = table.lfdr.local_fdr()[table["p"] > bound]
    assert fitted.predict([f"> {bound}"])[0] == pytest.approx(beyond.mean(), abs=0.01)
