"""Typed p-values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pdlfdr
from pdlfdr.inputs import text
from tests import reference

CASES = pd.read_csv(
    Path(__file__).parents[1] / "stored" / "reported_p.csv", dtype=str, keep_default_na=False
)
MORE = [
    ("p\u00a0<\u2009.05", "<", 0.05),
    ("\ufeff0.03\u200b", "=", 0.03),
    ("（ｐ＜０．０５）", "<", 0.05),
    ("(p = .03).", "=", 0.03),
    ("[p<.01]", "<", 0.01),
    ("p = .04.", "=", 0.04),
    ("ps < .001", "<", 0.001),
    ("all p's > .10", ">", 0.1),
    ("p ⩽ .05", "<", 0.05),
    ("p <= 0.05", "<", 0.05),
    ("p &lt; .05", "<", 0.05),
    ("0.03†", "=", 0.03),
    ("0.03¹", "=", 0.03),
    ("0.03ᵃ", "=", 0.03),
    ("0.03a", "=", 0.03),
    ("5×10–8", "=", 5e-8),
    ("5 × 10⁻¹²", "=", 5e-12),
    ("< 10^-5", "<", 1e-5),
    ("1.2e−05", "=", 1.2e-5),
    ("p = .21, n.s.", "=", 0.21),
    ("(ns)", ">", 0.05),
    ("non-significant", ">", 0.05),
    ("—", "missing", np.nan),
    ("  ", "missing", np.nan),
]
OTHER_QUANTITIES = [
    *("r = .30", "d=0.5", "q < .05", "padj = .01", "pη2 = .2", "t(20) = 0.5", "5%", "1/2"),
    *("0.01 0.02", "0.01, 0.02", ".01 < p < .05", "0.0.1", "1,000.5", "p ≠ .05", "<", "p =", "***"),
    *("< ns", "significant", "inf", "True", "0x1", "1_0", "1e", "> 1", "0.1₂", "0.01–0.05", "0 05"),
]


def read(entry):
    return tuple(pdlfdr.parse_p([entry]).iloc[0])


@pytest.mark.parametrize(
    ("entry", "relation", "value"),
    [*zip(CASES["text"], CASES["relation"], CASES["value"], strict=True), *MORE]
    + [(entry, "error", "") for entry in OTHER_QUANTITIES],
)
def test_reading(entry, relation, value):
    if relation == "error":
        with pytest.raises(ValueError, match=r'row 0.*errors="coerce"'):
            read(entry)
        with pytest.warns(pdlfdr.LfdrWarning, match="count as missing"):
            assert pdlfdr.parse_p([entry], errors="coerce")["relation"].item() == "missing"
    else:
        assert read(entry)[0] == relation
        assert_array_equal(read(entry)[1], float(value or "nan"))


@given(st.floats(0, 1), st.sampled_from(["{!r}", "{:.17e}", " p = {!r} ", "({!r})*"]))
def test_a_number_as_text_gives_that_number(value, form):
    assert read(form.format(value)) == ("=", value)


@given(
    st.sampled_from(["p", "P", "ps", "p-value", ""]),
    st.sampled_from(["", " ", "\u00a0", "\u2009", "\u202f", "\t"]),
    st.sampled_from([("=", "="), ("<", "<"), ("≤", "<"), ("＜", "<"), (">", ">"), ("≥", ">")]),
    st.sampled_from(["0.", ".", "0,", ",", "0·"]),
    st.text("0123456789", min_size=1, max_size=6),
    st.sampled_from(["{}", "({})", "{}.", "{}**", "[{}]†", " {};"]),
)
def test_any_combination_of_habits(label, space, sign, point, digits, frame):
    entry = frame.format(f"{label}{space}{sign[0]}{space}{point}{digits}")
    assert read(entry) == (sign[1], float(f"0.{digits}"))


@pytest.mark.odd_data
@settings(max_examples=500)
@given(st.text(max_size=30) | st.text("0123456789.,eEx×^-−⁻⁷<>=pns *()", max_size=12))
def test_any_text_gives_a_p_value_or_nothing(entry):
    relation, value = pdlfdr.parse_p([entry], errors="coerce").iloc[0]
    assert np.isnan(value) if relation == "missing" else 0 <= value <= 1


def test_an_absurdly_long_entry_is_refused_in_a_short_message():
    with pytest.raises(ValueError, match="cannot be used") as caught:
        read("0." + "0" * 10**6 + "1")
    assert len(str(caught.value)) < 400


def test_each_distinct_text_is_parsed_once(monkeypatch):
    seen, parse = [], text.read_p
    monkeypatch.setattr(text, "read_p", lambda entry: seen.append(entry) or parse(entry))
    pdlfdr.parse_p(["<.001", "ns", ".2"] * 1000)
    assert seen == ["<.001", "ns", ".2"]


@pytest.mark.parametrize("dtype", [object, "string", "string[pyarrow]", "category"])
def test_text_columns_give_what_the_numbers_give(dtype):
    pytest.importorskip("pyarrow")
    p = [*reference.draw(200)[0].tolist(), 0.001, np.nan]
    typed = pd.Series([*map(repr, p[:-2]), "<.001", None], dtype=dtype)
    assert_array_equal(typed.lfdr.local_fdr(), pdlfdr.local_fdr(p))


def test_a_column_may_mix_numbers_and_text():
    found = pdlfdr.parse_p(
        pd.Series([0.5, "<.01", 1, None, pd.NA, np.float32(0.25)], list("abcdef"))
    )
    assert found["relation"].tolist() == ["=", "<", "=", "missing", "missing", "="]
    assert found.loc[["a", "b", "c", "f"], "value"].tolist() == [0.5, 0.01, 1, 0.25]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.1, 1.5] + [0.2] * 50, r"1\.5 \(row 1\)"),
        ([0.1, np.inf], "inf"),
        ([0.1, -np.inf], "inf"),
        ([7.3, 0.2, 2.1, 12.0], "neg_log10"),
        ([-1.9, 0.2, 2.1, -0.3], r"add_p_value\(z="),
        ([True, False], "booleans"),
        (pd.array([True, None]), "booleans"),
        ([0.5, True], "True"),
        (pd.Series([True, False], dtype="category"), "True"),
        ([0.5 + 0j], "cannot be used"),
        (pd.to_datetime(["2020"]), "real numbers"),
    ],
)
def test_what_is_no_p_value_is_an_error(values, message):
    with pytest.raises(ValueError, match=message):
        pdlfdr.local_fdr(values)


def test_a_printed_zero_is_a_bound():
    read = pdlfdr.parse_p([".000", "p = 0.0000", "<0,000***", "0.00", "0", "0.000e+00", "> .000"])
    assert read["relation"].tolist() == ["<", "<", "<", "=", "=", "=", ">"]
    assert read["value"].tolist() == [0.0005, 0.00005, 0.0005, 0, 0, 0, 0]


def test_a_rounding_error_beyond_the_range():
    assert pdlfdr.parse_p([1 + 2**-52, "1.0000001", -1e-17])["value"].tolist() == [1, 1, 0]


@pytest.mark.odd_data
@settings(max_examples=40)
@given(
    st.lists(
        st.from_regex(
            r"[pP]? ?[=<>]{0,2} ?-?[01]?[.,]?[019]{0,4}([eE]-?[0-3])?[* \n≤]?", fullmatch=True
        ),
        min_size=1,
    )
)
def test_many_entries_are_read_as_each_is_alone(texts):
    filler = [f"0.{i + 1:04}" for i in range(6000)]
    found = pdlfdr.parse_p([*texts, None, *filler], errors="coerce")[: len(texts)]
    alone = pd.concat([pdlfdr.parse_p([one], errors="coerce") for one in texts], ignore_index=True)
    pd.testing.assert_frame_equal(found, alone)
