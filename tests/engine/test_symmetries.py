"""A finding follows its family: not its position, its neighbours, or the sign that was chosen."""

import re

import numpy as np
import pandas as pd
import pytest

from tests.engine.test_known_answers import normal, said

pytestmark = pytest.mark.odd_data


def reported(z, one_in):
    """Keep the significant results, and one in so many of the others."""
    return z[(np.abs(z) > 1.96) | (np.arange(len(z)) % one_in == 0)]


SOUND = np.r_[normal(2400), normal(600, sd=3.5)]
FAMILIES = {
    "sound": SOUND,
    "cut at .05": SOUND[np.abs(SOUND) > 1.96],
    "cut at .001": np.r_[SOUND, normal(900, sd=4)][np.abs(np.r_[SOUND, normal(900, sd=4)]) > 3.29],
    "shifted": normal(3000, 0.9),
    "wide": normal(3000, sd=1.6),
    "placeholders": np.r_[SOUND, np.zeros(600)],
    "selected": reported(np.r_[normal(6000), normal(3000, sd=3)], 5),
}


def table_of(families):
    return pd.concat([pd.DataFrame({"z": z, "g": name}) for name, z in families.items()])


def without_figures(notes):
    return re.sub(r"-?\d[\d.,e-]*", "#", notes)


@pytest.mark.parametrize("operation", ["summary", "replicability"])
def test_each_family_gets_the_notes_that_it_gets_alone(operation):
    def notes(families):
        table = getattr(table_of(families).lfdr(z="z", by="g"), operation)()
        return table.set_index("g")["notes"].to_dict()

    together = notes(FAMILIES)
    assert together["sound"] == ""
    assert together["cut at .05"] != together["cut at .001"]
    for name, z in FAMILIES.items():
        assert together[name] == notes({name: z})[name]


@pytest.mark.parametrize("operation", ["replicability", "empirical_null"])
def test_the_other_sign_gives_the_same_findings(operation):
    table = table_of(FAMILIES)
    notes, mirrored = (
        getattr(table.assign(z=sign * table["z"]).lfdr(z="z", by="g"), operation)()["notes"]
        for sign in (1, -1)
    )
    assert (notes != "").sum() >= 3
    assert notes.map(without_figures).tolist() == mirrored.map(without_figures).tolist()


@pytest.mark.parametrize(
    ("mean", "sd", "seen"),
    [(0.9, 1, "shifted"), (-0.9, 1, "shifted"), (0, 1.6, "wide"), (0, 1, None), (0.15, 1.1, None)],
)
def test_a_centre_is_called_shifted_or_wide_only_if_it_is(mean, sd, seen):
    table = pd.DataFrame({"z": normal(200_000, mean, sd)})
    messages = said(table.lfdr.add_p_value, z="z")
    assert re.findall(r"centre of z is (\w+)", messages) == ([seen] if seen else [])


@pytest.mark.parametrize("one_in", [1, 3])
def test_selection_that_no_family_shows_alone_is_seen_in_all_together(one_in):
    z = np.random.default_rng(0).permutation(reported(normal(40_000, sd=2), one_in))[:12_000]
    table = pd.DataFrame({"z": z, "g": np.arange(len(z)) % 100})
    notes = table.lfdr(z="z", by="g", null="theoretical").summary()["notes"]
    is_joint = notes.str.contains("taken together, there is a step")
    assert is_joint.mean() > 0.9 if one_in > 1 else not is_joint.any()
