"""Stored text that contradicts itself is refused when it is opened, and not when it is used."""

import copy
import json
from pathlib import Path

import pytest

from pdlfdr import Calibrator, EffectModel

STORED = Path(__file__).parents[1] / "stored"
EFFECT_MODELS = json.loads((STORED / "effect_models_v1.json").read_text())
CALIBRATORS = json.loads((STORED / "calibrators_v4.json").read_text())
DOCUMENTS = {
    **{name: (EffectModel, case["model"]) for name, case in EFFECT_MODELS.items()},
    **{f"calibrator {i}": (Calibrator, case["calibrator"]) for i, case in enumerate(CALIBRATORS)},
}


def assert_refused(kind, document):
    with pytest.raises(ValueError, match="damaged"):
        kind.from_json(json.dumps(document))


@pytest.mark.parametrize("name", DOCUMENTS)
@pytest.mark.parametrize("change", ["a row more", "a row less"])
def test_a_summary_has_one_row_for_each_family(name, change):
    kind, document = copy.deepcopy(DOCUMENTS[name])
    assert len(kind.from_json(json.dumps(document)).summary()) > 0
    for column in document["summary"]:
        values = column["values"]
        column["values"] = [*values, values[-1]] if change == "a row more" else values[:-1]
    assert_refused(kind, document)


@pytest.mark.parametrize("name", DOCUMENTS)
def test_the_estimates_in_a_summary_are_numbers(name):
    kind, document = copy.deepcopy(DOCUMENTS[name])
    column = next(c for c in document["summary"] if c["name"] in ("pi0", "effect_mean"))
    column.update(dtype="object", values=["text"] * len(column["values"]))
    assert_refused(kind, document)


@pytest.mark.parametrize(
    ("field", "position", "values"),
    [
        ("selection", 0, [0.0, 1.5]),  # This is the threshold, a p-value.
        ("selection", 1, [-0.5, 1.5]),  # This is the probability of being reported.
        ("selection", 2, [-0.5, 50.0]),  # This is the width of the rise.
        ("limits", 0, [9.0]),  # The least log standard error must be under the largest.
        ("limits", 2, [0.0, -1.0]),  # This is the largest |t|.
        ("extent", 0, [99.0]),  # The lowest t must not exceed the highest.
    ],
)
def test_a_parameter_of_the_effects_outside_its_range_is_refused(field, position, values):
    for value in values:
        document = copy.deepcopy(EFFECT_MODELS["selected"]["model"])
        document["distributions"][0][field][position] = value
        assert_refused(EffectModel, document)
