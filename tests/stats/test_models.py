"""What every registered model promises. A new one joins these tests by being registered."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pdlfdr.api import calls
from pdlfdr.stats.assessment.held_out_loss import integral
from pdlfdr.stats.models import registry
from pdlfdr.stats.models.method import Result
from pdlfdr.stats.models.model import Levels
from tests.models import EXAMPLES

pytestmark = pytest.mark.odd_data
RNG = np.random.default_rng(0)
X = RNG.random(1200)
Z = RNG.normal((RNG.random(1200) < 0.6 * X) * RNG.choice([-3, 3], 1200))
TABLE = pd.DataFrame({"z": Z, "p": 2 * stats.norm.sf(abs(Z)), "x": X, "group": np.arange(1200) % 2})


@pytest.fixture(scope="module", params=registry.METHODS, ids=lambda method: method.__name__)
def fitted(request):
    options = EXAMPLES[request.param]
    if request.param.outputs.result is Result.EFFECTS:
        backend, call = calls.begin_with_effects(TABLE, None, options)
    else:
        backend, call = calls.begin_with_p_values(TABLE, "p", options)
    assert type(call.settings.estimator.method) is request.param
    return backend.fit(call)


def test_a_row_gets_the_same_result_among_any_other_rows(fitted):
    intake, fit = fitted
    some = np.arange(0, 1200, 7)[::-1]
    assert_allclose(fit.model.score(intake.tests.subset(some)), fit.model.score(intake.tests)[some])


def test_the_integral_is_the_mean_score_of_a_null(fitted):
    intake, fit = fitted
    rows = np.array([3, 4])
    z = np.tile(stats.norm.ppf((np.arange(4000) + 0.5) / 4000), 2)
    alike = intake.tests.subset(rows.repeat(4000))
    scores = fit.curve.score(replace(alike, x=2 * stats.norm.sf(abs(z))))
    expected = scores.reshape(2, -1).mean(axis=1)
    assert_allclose(integral(fit.curve, intake.tests.subset(rows)), expected, atol=0.003)


def test_the_totals_of_pieces_add_up(fitted):
    intake, fit = fitted
    whole = intake.listed(fit.selection, 0.05)

    def piece(rows):
        return whole._replace(
            tests=whole.tests.subset(rows),
            printed=whole.printed[rows],
            significant=whole.significant[rows],
        )

    first, second = (fit.model.totals(piece(i), Levels()) for i in np.split(np.arange(1200), [500]))
    for name, expected in fit.model.totals(whole, Levels()).sums.items():
        assert_allclose((first + second).sums[name], expected, err_msg=name)


def test_the_stored_form_gives_the_same_scores(fitted):
    intake, fit = fitted
    empty = dict.fromkeys(("pooled", "band", "bounds", "covariates"))
    document = json.loads(json.dumps(empty | fit.curve.stored()))
    if document["covariates"]:
        document["covariates"]["n_categories"] = [None]
    loaded = registry.load(document, intake.families.n)
    assert type(loaded) is type(fit.curve)
    assert_array_equal(loaded.score(intake.tests), fit.curve.score(intake.tests))
