"""What ``plot.effects`` draws: one fit's estimates, thinned, and its histogram of absolute z."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdlfdr.engine.views import MOST_POINTS
from pdlfdr.stats.arrays.segments import Bools, Floats
from pdlfdr.stats.checks import estimates
from pdlfdr.stats.effects.points import Points
from pdlfdr.stats.models.effects import Effects
from pdlfdr.stats.models.method import Fit

# The axes reach so many times beyond this quantile of the estimates' sizes, if there are enough.
_REACH = 3
_BULK = 0.98
_FEWEST_TO_CROP = 20
_SIGNIFICANT_Z = 1.959964
_LARGEST_Z = 35.0


class EffectsView(NamedTuple):
    """One family."""

    n_tests: int
    n_sure: int
    n_left_out: int  # the far outliers
    is_ratio: bool
    unsure: Floats  # two rows: some raw estimates, and their shrunken values
    sure: Floats
    edges: Floats  # of the bars of |z|
    seen: Floats
    expected: Floats


def look_at_effects(fit: Fit, alpha: float) -> list[EffectsView | None]:
    """A view of each family that has tests."""
    tests = fit.tests
    model = fit.model
    assert tests is not None
    assert tests.signed is not None
    assert isinstance(model, Effects)
    assert model.data is not None
    columns = model.columns(tests, ["local_fsr", "posterior_mean"])
    views: list[EffectsView | None] = []
    for g, rows in enumerate(tests.by_family()):
        if not len(raw := tests.signed.estimate[rows]):
            views.append(None)
            continue
        sure = columns["local_fsr"][rows] <= alpha
        shown = _is_in_range(raw, is_ratio=model.is_ratio)
        with np.errstate(over="ignore"):
            both = np.array(
                [np.exp(raw) if model.is_ratio else raw, columns["posterior_mean"][rows]]
            )
        points = model.data.take(model.data.family == g)
        edges = _edges(points)
        views.append(
            EffectsView(
                len(raw),
                int(sure.sum()),
                int((~shown).sum()),
                model.is_ratio,
                _thinned(both[:, shown & ~sure]),
                _thinned(both[:, shown & sure]),
                edges,
                *estimates.histogram(model.fitted, points, edges),
            )
        )
    return views


def _is_in_range(raw: Floats, *, is_ratio: bool) -> Bools:
    size = np.abs(raw)
    near = size <= _REACH * np.quantile(np.minimum(size, 1e300), _BULK, method="lower")
    return np.asarray((near | (len(raw) < _FEWEST_TO_CROP)) & (size < (300 if is_ratio else 1e300)))


def _thinned(both: Floats) -> Floats:
    """The pairs at evenly spaced ranks of the raw estimate."""
    n = both.shape[1]
    ranks = np.linspace(0, n - 1, min(n, MOST_POINTS)).round().astype(int)
    return np.asarray(both[:, np.argsort(both[0])[ranks]])


def _edges(points: Points) -> Floats:
    """The bars have an edge at p = .05, so that a step there shows."""
    z = np.abs(points.z)
    order = np.argsort(z)
    passed = points.count[order].cumsum()
    top = np.clip(1.1 * z[order][passed.searchsorted(0.97 * passed[-1])], 4, _LARGEST_Z)
    n_bars = np.clip(np.sqrt(passed[-1]), 8, 40)
    width = _SIGNIFICANT_Z / max(round(_SIGNIFICANT_Z * n_bars / top), 1)
    return np.arange(0, top + width, width)
