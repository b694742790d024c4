"""Whatever can be a key is stored exactly or refused, and damaged text does no harm."""

import datetime as dt
import json
import re
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from pdlfdr import Calibrator
from tests import reference, strategies

pa = pytest.importorskip("pyarrow")
pytestmark = pytest.mark.odd_data
TABLE = pd.DataFrame({"p": reference.draw(240)[0], "g": np.arange(240) % 2})
TABLE["when"] = pd.date_range("2020-01-02", periods=240, freq="3h")


def check_copy(fitted, data):
    copy = Calibrator.from_json(fitted.to_json())
    assert copy == fitted
    assert_frame_equal(copy.summary(), fitted.summary())
    assert_array_equal(copy.predict(data), fitted.predict(data))


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (["a", "b"], pa.string()),
        (["a", "b"], pa.large_string()),
        (["a", "b"], pa.dictionary(pa.int8(), pa.string())),
        ([1, 2], pa.int16()),
        ([Decimal("0.10"), Decimal("2.50")], pa.decimal128(5, 2)),
        ([dt.date(2020, 1, 1), dt.date(2021, 1, 1)], pa.date32()),
        (pd.to_datetime([1, 2], unit="D", utc=True).tolist(), pa.timestamp("ms", "Asia/Tokyo")),
    ],
    ids=str,
)
def test_arrow_keys(values, kind):
    table = TABLE.assign(g=pd.array(values * 120, pd.ArrowDtype(kind)))
    check_copy(table.lfdr.fit(by="g"), table)


@pytest.mark.parametrize(
    "freq",
    [
        pd.offsets.CustomBusinessDay(weekmask="Mon Thu"),
        pd.offsets.CustomBusinessDay(2, holidays=["2020-01-08"]),
        pd.offsets.CustomBusinessDay(calendar=np.busdaycalendar("1010100", ["2020-01-08"])),
        pd.offsets.Week(2, weekday=2),
    ],
    ids=str,
)
def test_custom_frequencies(freq):
    table = TABLE[TABLE["when"].between("2020-01-06", "2020-01-27")]
    check_copy(table.lfdr.fit(by=pd.Grouper(key="when", freq=freq)), table)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "julian"])
def test_model_calendars(calendar):
    time = xr.date_range("2020", periods=4, calendar=calendar, use_cftime=True)
    field = xr.DataArray(TABLE["p"].to_numpy().reshape(4, -1), {"time": time}, ["time", "x"])
    check_copy(field.lfdr.fit(dim="x"), field)


def test_a_key_that_cannot_be_stored_is_refused():
    table = TABLE.assign(g=[uuid.UUID(int=1), uuid.UUID(int=2)] * 120)
    fitted = table.lfdr.fit(by="g")
    with pytest.raises(ValueError, match=r"cannot be stored exactly.*UUID.*pickle"):
        fitted.to_json()
    assert fitted == table.lfdr.fit(by="g")


OPTIONS = [{}, {"method": "smooth"}, {"shrink": True}, {"decimals": 2, "confidence": 0.9}]


@settings(max_examples=40)
@given(strategies.grouped, st.sampled_from(OPTIONS))
def test_a_copy_predicts_what_the_original_does(rows, options):
    table = pd.DataFrame(rows, columns=["g", "p"])
    check_copy(table.lfdr.fit(by="g", **options), table.assign(p=table["p"] ** 2))


def places(node):
    items = node.items() if isinstance(node, dict) else list(enumerate(node))[:2]
    for key, value in items:
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


ODD = [
    None,
    True,
    -1,
    0,
    0.5,
    1e308,
    10**400,
    "",
    "category",
    "S2000000000",
    "9999999999D",
    [],
    [0],
    {},
]
ODD += [{"decimal": "1e99999999"}, {"decimal": "x"}, {"tuple": [1]}, {"timedelta": 10**30}]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@settings(max_examples=400)
@given(st.sampled_from(OPTIONS), st.integers(0, 500), st.sampled_from(ODD))
def test_mutated_text_is_refused_or_valid(options, where, value):
    by = ["g", pd.Grouper(key="when", freq="YS")]
    document = json.loads(TABLE.lfdr.fit(by=by, **options).to_json())
    found = list(places(document))
    node, key = found[where % len(found)]
    node[key] = value
    try:
        copy = Calibrator.from_json(json.dumps(document))
    except ValueError:
        return
    assert copy.to_frame()["local_fdr"].between(0, 1).all()
    assert len(copy.summary()) == 2
    assert repr(copy)
    try:
        assert copy.predict(TABLE).dropna().between(0, 1).all()
    except (KeyError, ValueError):  # it is a Calibrator for other columns or groups
        return


@pytest.mark.parametrize(
    "change", [{"values": [{"decimal": "1e99999999"}, 1]}, {"dtype": "S2000000000"}]
)
def test_text_that_asks_for_too_much_names_the_limit(change):
    document = json.loads(TABLE.lfdr.fit(by="g").to_json())
    document["keys"][0].update(change)
    with pytest.raises(ValueError, match=r"4,096"):
        Calibrator.from_json(json.dumps(document))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pdlfdr.LfdrWarning")
@pytest.mark.parametrize("version", [3, 4])
def test_damaged_covariates_are_refused_or_still_predict(version):
    cases = json.loads(
        (Path(__file__).parents[1] / f"stored/calibrators_v{version}.json").read_text()
    )
    rng = np.random.default_rng(0)
    for case in [one for one in cases if one["calibrator"]["covariates"]] * 400:
        document = json.loads(json.dumps(case["calibrator"]))
        node, key = document, "covariates"
        while isinstance(node[key], dict | list) and node[key] and rng.random() < 0.9:
            node = node[key]
            keys = list(node) if isinstance(node, dict) else range(len(node))
            key = keys[rng.integers(len(keys))]
        node[key] = ODD[rng.integers(len(ODD))]
        try:
            predicted = Calibrator.from_json(json.dumps(document)).predict(
                pd.DataFrame(case["new"])
            )
        except (KeyError, ValueError) as error:  # damaged, or for other columns or categories
            said = str(error)
        else:
            said = "valid" * bool(predicted.between(0, 1).all())
        assert re.search("valid|damaged|has not seen|covariates=", said), (key, node[key])
