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

# The axes end at _REACH times the _BULK quantile of the estimates' absolute values. A family with
# fewer than _FEWEST_TO_CROP estimates is not cropped.
_REACH = 3
_BULK = 0.98
_FEWEST_TO_CROP = 20
_SIGNIFICANT_Z = 1.959964
_LARGEST_Z = 35.0


class EffectsView(NamedTuple):
    """What ``plot.effects`` draws of one family.

    An estimate is called sure if its local false sign rate is at most ``alpha``.
    """

    n_tests: int
    n_sure: int
    n_left_out: int  # This counts the outliers that lie beyond the axes.
    is_ratio: bool
    unsure: Floats  # The two rows hold a sample of raw estimates, and their shrunken values.
    sure: Floats
    edges: Floats  # These are the edges of the histogram of |z|.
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
        is_sure = columns["local_fsr"][rows] <= alpha
        is_shown = _is_in_range(raw, is_ratio=model.is_ratio)
        with np.errstate(over="ignore"):
            raw_and_shrunken = np.array(
                [np.exp(raw) if model.is_ratio else raw, columns["posterior_mean"][rows]]
            )
        points = model.data.take(model.data.family == g)
        edges = _edges(points)
        views.append(
            EffectsView(
                len(raw),
                int(is_sure.sum()),
                int((~is_shown).sum()),
                model.is_ratio,
                _thinned(raw_and_shrunken[:, is_shown & ~is_sure]),
                _thinned(raw_and_shrunken[:, is_shown & is_sure]),
                edges,
                *estimates.histogram(model.fitted, points, edges),
            )
        )
    return views


def _is_in_range(raw: Floats, *, is_ratio: bool) -> Bools:
    """Return which raw estimates lie within the axes of the plot."""
    size = np.abs(raw)
    near = size <= _REACH * np.quantile(np.minimum(size, 1e300), _BULK, method="lower")
    return np.asarray((near | (len(raw) < _FEWEST_TO_CROP)) & (size < (300 if is_ratio else 1e300)))


def _thinned(raw_and_shrunken: Floats) -> Floats:
    """The pairs at evenly spaced ranks of the raw estimate."""
    n = raw_and_shrunken.shape[1]
    ranks = np.linspace(0, n - 1, min(n, MOST_POINTS)).round().astype(int)
    return np.asarray(raw_and_shrunken[:, np.argsort(raw_and_shrunken[0])[ranks]])


def _edges(points: Points) -> Floats:
    """Return the edges of the histogram of |z|. One lies at p = .05, so that a step shows."""
    z = np.abs(points.z)
    order = np.argsort(z)
    cumulative_count = points.count[order].cumsum()
    largest_z = np.clip(
        1.1 * z[order][cumulative_count.searchsorted(0.97 * cumulative_count[-1])], 4, _LARGEST_Z
    )
    n_bars = np.clip(np.sqrt(cumulative_count[-1]), 8, 40)
    width = _SIGNIFICANT_Z / max(round(_SIGNIFICANT_Z * n_bars / largest_z), 1)
    return np.arange(0, largest_z + width, width)
