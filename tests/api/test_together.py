"""Any fitting options together, on any container: a refusal with its reason, or one answer."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pdlfdr
from pdlfdr.api.options import GROUPS, OPTIONS
from tests import reference

pytestmark = pytest.mark.odd_data  # any other library's warning is still an error
NAMES = [name for name in GROUPS["FitOptions"] if name not in ("by", "dim")]
SIZE = 600


def table(seed, form):
    rng = np.random.default_rng(seed)
    x = rng.random(2 * SIZE)
    p = np.where(
        rng.random(2 * SIZE) < 0.8 * x,
        reference.draw(2 * SIZE, 0, rng, (0.2, 6))[0],
        rng.random(2 * SIZE),
    )
    p = p if form == "exact" else np.maximum(p.round(3), 0.001)
    found = pd.DataFrame({"p": p, "lower": p * 0.7, "x": x, "g": np.repeat([0, 1], SIZE)})
    if form == "typed":
        chance, text = rng.random(2 * SIZE), p.astype(str).astype(object)
        text[(p > 0.05) & (chance < 0.2)], text[(p < 0.05) & (chance < 0.1)] = "ns", "<.05"
        found["p"] = text
    return found


def as_grid(frame):
    return frame.assign(i=frame.index % SIZE).set_index(["g", "i"]).to_xarray()


CONTAINERS = {
    "shuffled": lambda frame: (frame.sample(frac=1, random_state=0), {"by": "g"}),
    "grouped": lambda frame: (frame.groupby("g"), {}),
    "grid": lambda frame: (as_grid(frame), {"dim": "i"}),
    "chunked": lambda frame: (as_grid(frame).chunk(g=1, i=250), {"dim": "i"}),
    "partitioned": lambda frame: (dd.from_pandas(frame, npartitions=3), {"by": "g"}),
}
chosen = st.lists(st.sampled_from(NAMES), unique=True, max_size=4).flatmap(
    lambda names: st.fixed_dictionaries({n: st.sampled_from(OPTIONS[n].examples) for n in names})
)


def attempt(operation, data, **options):
    """The result as a plain table, or None for a refusal that names an option."""
    try:
        with dask.config.set(scheduler="sync"):
            found = getattr(pdlfdr, operation)(data, **options)
            found = found.compute() if hasattr(found, "compute") else found
    except ValueError as error:
        if any(f"{name}=" in str(error) for name in options):
            return None
        raise
    if hasattr(found, "to_dataframe"):
        found = found.to_dataframe().reset_index()
    return found.sort_index() if isinstance(found, pd.DataFrame) else found


def assert_same(found, expected):
    numbers = expected.select_dtypes(["number", "bool"]).columns
    assert_allclose(found[numbers].astype(float), expected[numbers].astype(float), 1e-6, 1e-12)


SHARES = r"^(local_fdr|q_value|pi0|fdr_sig|cautious|prior_null|estimate|calibration_p|implied_pi0)"


def assert_bounds_hold(found):
    for name in found.columns[found.columns.str.endswith("_lower")].str.removesuffix("_lower"):
        if name in found:
            assert not (found[f"{name}_lower"] > found[name] + 1e-12).any(), name
            assert not (found[f"{name}_upper"] < found[name] - 1e-12).any(), name
    shares = found.filter(regex=SHARES)
    assert not ((shares < 0) | (shares > 1)).any().any()
    assert not (found.filter(regex="^difference").abs() > 1).any().any()


def assert_interval_and_p_agree(found, name, confidence):
    excludes_zero = (found[f"{name}_lower"] > 0) | (found[f"{name}_upper"] < 0)
    assert (excludes_zero == (found["p_value"] < 1 - confidence)).all()
    assert (found["notes"][found[name].isna()] != "").all()


def assert_the_report_agrees(frame, options):
    shown = pdlfdr.report(frame, by="g", **options).table.filter(like="False share")
    summary = pdlfdr.summary(frame, by="g", **options)
    for heading, column in zip(shown, ("fdr_significant", "cautious_fdr"), strict=False):
        figures = pd.to_numeric(shown[heading].str.split().str[0].replace("<", 0), "coerce")
        assert_allclose(figures, summary[column], atol=0.00501)


@pytest.mark.parametrize("name", NAMES)
def test_each_option_declares_examples(name):
    assert OPTIONS[name].examples


def check(seed, form, container, operation, options, confidence):
    frame = table(seed, form)
    extra = {"confidence": confidence} if confidence and operation != "reliability" else {}
    extra |= {"over": "x"} if operation == "trend" else {}
    untouched = frame.copy()
    options = options | extra | ({"alpha": 0.2} if operation == "calibrate" else {})
    if (expected := attempt(operation, frame, by="g", **options)) is None:
        return
    assert frame.equals(untouched)
    assert_bounds_hold(expected)
    if name := {"differences": "difference", "trend": "slope"}.get(operation):
        assert_interval_and_p_agree(expected, name, confidence or 0.95)
    if operation == "summary":
        assert_the_report_agrees(frame, options)
    data, grouping = CONTAINERS[container](frame)
    found = attempt(operation, data, **grouping, **options)
    # Tied tests are dealt to the folds by position.
    if not (operation in ("reliability", "evaluate") and container == "shuffled"):
        assert_same(found, expected)
    # The verdicts of evaluate are simulated for all families together.
    if not options.get("shrink") and operation not in ("evaluate", "differences"):
        alone = attempt(operation, frame.query("g == 1"), **options)
        assert_same(expected.query("g == 1"), alone)
    if operation == "calibrate":
        stored = pdlfdr.Calibrator.from_json(pdlfdr.fit(frame, by="g", **options).to_json())
        assert_allclose(stored.predict(frame), expected["local_fdr"], 1e-9)
        counts = expected.groupby("g")["reject"].sum().tolist()
        assert stored.summary()["n_discoveries"].tolist() == counts
        if form == "exact" and not options.keys() & {"selection_ratio", "p_lower", "decimals"}:
            own = expected.query("p <= 0.05").groupby("g")["local_fdr"].mean()
            assert not (stored.summary().get("fdr_significant_lower", 0) > own + 1e-9).any()
        assert_same(stored.summary(), attempt("summary", frame, by="g", **options))


CASES = st.tuples(
    st.integers(0, 20),
    st.sampled_from(["exact", "rounded", "typed"]),
    st.sampled_from(list(CONTAINERS)),
    st.sampled_from(["calibrate", "summary", "reliability", "evaluate", "differences", "trend"]),
    chosen,
    st.sampled_from([None, 0.9]),
)


@settings(max_examples=60)
@given(CASES)
def test_options_together(case):
    check(*case)


@pytest.mark.slow
@settings(max_examples=600)
@given(CASES)
def test_options_together_at_length(case):
    check(*case)
