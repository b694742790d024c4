"""All the checks together seldom warn on clean data."""

import pytest

from pdlfdr.engine.checks.base import Check
from pdlfdr.engine.checks.table import CHECKS
from tests.benchmarks import alarms


def test_the_levels_of_all_checks_add_up_to_under_four_percent():
    assert 0 < sum(check.level for check in CHECKS) < 0.04


def test_plain_p_values_seldom_warn():
    assert alarms.false_alarms((100, 1000), 3, ("paper", "tuned on")) <= 0.01


@pytest.mark.parametrize("draws", [6, pytest.param(100, marks=pytest.mark.slow)])
def test_no_kind_of_call_exceeds_the_budget(draws):
    n_warned = alarms.by_kind_of_call(draws)
    assert n_warned.max() <= 1 + 0.04 * draws
    assert n_warned.sum() <= 1 + 0.01 * draws * len(n_warned)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: type(check).__name__)
def test_every_check_has_advice(check):
    has_advice = hasattr(check, "template") or type(check).advice is not Check.advice
    assert has_advice != check.is_silent
