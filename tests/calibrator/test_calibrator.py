"""The Calibrator, and its stored form."""

import datetime as dt
import json
import pickle
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pdlfdr
from pdlfdr import Calibrator
from tests import reference, strategies

STORED = [
    pytest.param(case, id=f"{path.stem}: {case['call']}")
    for path in sorted(Path(__file__).parents[1].glob("stored/calibrators_v*.json"))
    for case in json.loads(path.read_text())
]
OPTIONS = [
    {},
    {"by": "journal", "confidence": 0.9, "cluster": "article"},
    {"by": ["journal", "is_null"], "pi0": 0.6},
    {"by": "journal", "method": "smooth", "shrink": True},
    {"selected_below": 0.2, "decimals": 3},
    {"n_tests": 9000, "errors": "coerce"},
]


@pytest.mark.odd_data
@given(strategies.family, strategies.family)
def test_a_new_value_gets_the_fit_at_the_next_training_value(p, new):
    expected = reference.step(p, pdlfdr.local_fdr(p), new, 1)
    calibrator = pdlfdr.fit(p)
    assert_array_equal(calibrator(new), expected)
    assert_array_equal(Calibrator.from_json(calibrator.to_json())(new), expected)


@pytest.mark.odd_data
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_copies_are_exact(studies, options):
    calibrator = studies.lfdr.fit(**options)
    fitting = {key: value for key, value in options.items() if key != "cluster"}
    expected = studies.lfdr.calibrate(**fitting)["local_fdr"]
    for copy in (
        Calibrator.from_json(calibrator.to_json()),
        pickle.loads(pickle.dumps(calibrator)),
    ):
        assert copy == calibrator
        assert repr(copy) == repr(calibrator)
        assert_array_equal(copy.predict(studies), expected)
        assert_frame_equal(copy.summary(), studies.lfdr.summary(**options))
        assert_frame_equal(copy.to_frame(), calibrator.to_frame(), check_exact=True)


@pytest.mark.parametrize(
    "keys",
    [
        [1, 2, 3],
        [0.1, np.inf, -2.5],
        [True, False, True],
        ["1", 1, 2.5],
        ["null", "NaN", ""],
        [(1, "a"), (1, "b"), (2, "a")],
        [b"a", Decimal("0.1"), dt.date(2020, 1, 1)],
        pd.array([1, 2, 2**62], dtype="Int64"),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Berlin"),
        pd.to_datetime([1, 2, 3]),
        pd.to_timedelta([1, 2, 3], "s"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.cut([1, 5, 9], 3),
        pd.Categorical(["z", "a", "m"], ["z", "m", "a"], ordered=True),
    ],
    ids=lambda keys: str(keys[0]),
)
def test_keys_of_any_type_survive(studies, keys):
    table = studies.assign(key=pd.Series(keys).array.take(np.arange(len(studies)) % 3))
    calibrator = table.lfdr.fit(by="key")
    copy = Calibrator.from_json(calibrator.to_json())
    assert_frame_equal(copy.summary(), calibrator.summary())
    assert_array_equal(copy.predict(table.iloc[1:]), table.lfdr.local_fdr(by="key").iloc[1:])


def test_groups_are_matched_by_key(studies):
    calibrator = studies.lfdr.fit(by="journal")
    own = studies[studies["journal"] == "C"]
    expected = own.lfdr.local_fdr()
    assert_array_equal(calibrator.predict(own), expected)
    assert_array_equal(calibrator.predict(own["p"].to_numpy(), by=["C"] * len(own)), expected)
    with pytest.raises(ValueError, match="not seen family 'D'"):
        calibrator.predict(own.assign(journal="D"))
    with pytest.raises(ValueError, match="curve per group"):
        calibrator([0.1])


def test_a_key_derived_from_a_column_is_not_taken_for_that_column(studies):
    calibrator = studies.lfdr.fit(by=studies["article"] % 2)
    with pytest.raises(ValueError, match="with by="):
        calibrator.predict(studies)


def test_it_is_small_and_immutable():
    calibrator = pdlfdr.fit(reference.draw(10**6)[0])
    text = calibrator.to_json()
    assert len(text) < 20_000
    assert len(pickle.dumps(calibrator)) < 20_000
    with pytest.raises(AttributeError):
        calibrator.pi0 = 1
    for table in (calibrator.summary(), calibrator.to_frame()):
        table.iloc[:, :2] = 0
    assert calibrator.to_json() == text
    assert "1,000,000 tests, isotonic" in repr(calibrator)


def test_a_newer_format_asks_for_an_upgrade(studies):
    document = json.loads(studies.lfdr.fit().to_json()) | {"version": 99}
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        Calibrator.from_json(json.dumps(document))


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d.pop("curves"),
        lambda d: d.update(format="other"),
        lambda d: d.update(keys=None),
        lambda d: d["curves"]["p"].reverse(),
        lambda d: d["curves"]["p"].pop(),
        lambda d: d["curves"].update(pi0=[0.5, 2, 0.5]),
        lambda d: d["curves"].update(pi0=[0.5, float("nan"), 0.5]),
        lambda d: d["curves"].update(m=[1, 1, 1]),
        lambda d: d["scale"].update(selected_below=-1),
        lambda d: d["summary"][0]["values"].pop(),
    ],
)
def test_damaged_json_is_refused(studies, damage):
    document = json.loads(studies.lfdr.fit(by="journal").to_json())
    damage(document)
    with pytest.raises(ValueError, match="damaged"):
        Calibrator.from_json(json.dumps(document))


@given(st.text() | st.sampled_from(["[]", "null", "{}", "[" * 10**5, '{"format": "pdlfdr.Calib']))
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="not the JSON of a Calibrator"):
        Calibrator.from_json(text)


@pytest.mark.pinned
@pytest.mark.parametrize("case", STORED)
def test_every_stored_version_opens_whole(case):
    """The stored files stand for users' files: add to them, but never write them again."""
    calibrator = Calibrator.from_json(json.dumps(case["calibrator"]))
    new = pd.DataFrame(case["new"])
    found = calibrator.predict(new.astype({"day": "datetime64[us]"}) if "day" in new else new)
    assert_allclose(found, np.array(case["local_fdr"], dtype=float), rtol=1e-12)
    summary = calibrator.summary()
    for column in case["calibrator"]["summary"]:
        assert summary[column["name"]].dropna().tolist() == [
            v for v in column["values"] if v is not None
        ]


def test_bins_of_a_column_are_not_taken_for_that_column(studies):
    bins = pd.cut(studies["article"], [-1, 50, 1000])
    calibrator = studies.lfdr.fit(by=bins)
    with pytest.raises(ValueError, match="Pass the groups of the new data"):
        calibrator.predict(studies)
    assert calibrator.predict(studies, by=bins).equals(studies.lfdr.local_fdr(by=bins))


def test_a_file_of_the_current_version_is_stored_and_is_written_as_it_was_read():
    version = json.loads(pdlfdr.fit([0.1, 0.5, 0.9], pi0=1).to_json())["version"]
    current = [one.values[0]["calibrator"] for one in STORED if f"_v{version}:" in one.id]
    assert current
    for record in current:
        written = json.loads(Calibrator.from_json(json.dumps(record)).to_json())
        assert [written[key] for key in ("scale", "curves", "band", "pooled")] == [
            record[key] for key in ("scale", "curves", "band", "pooled")
        ]
