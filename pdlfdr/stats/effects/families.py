"""Fit the prior and find the posteriors, for families of any number and size.

Small families are fitted in batches. A large one is fitted to cells of z and log se, and its
posteriors are interpolated between the corners of those cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import CHUNK, Bools, Floats, Ints
from pdlfdr.stats.effects import outliers, posterior, prior
from pdlfdr.stats.effects.posterior import Posterior
from pdlfdr.stats.effects.prior import Prior, Selection

# A family above this size is put in cells: so wide in z up to the second figure, and growing beyond
# it; and so wide in log se. That moves a posterior mean by about 0.001 standard errors.
_LARGE, _Z_CELL, _Z_GROWS, _SE_CELL = 20_000, 0.04, 12.0, 0.1
# Log standard errors are kept within this of their mean, so that no variance overflows.
_WIDEST = 50.0
# The rows of one batch, which changes the time alone.
_BATCH = 4096


class Fitted(NamedTuple):
    """The priors of all the families."""

    limits: outliers.Limits
    mean_log_se: Floats
    batches: list[tuple[Ints, Prior]]  # some families, and their priors
    is_large: Bools

    def posterior(self, z: Floats, log_se: Floats, family: Ints, level: float) -> Posterior:
        """For tests in any order."""
        out = np.empty((len(Posterior._fields), len(z)))
        batch, place = np.full((2, len(self.is_large)), -1)
        for i, (families, _) in enumerate(self.batches):
            batch[families] = i
            place[families] = np.arange(len(families))
        own = np.where(self.limits.is_far(z, log_se, family), -1, batch[family])
        centred = _centred(log_se, self.mean_log_se[family])
        index = np.argsort(own, kind="stable")
        far, *by_batch = np.split(index, own[index].searchsorted(range(len(self.batches))))
        unshrunk = Prior([], np.zeros((0, 1)), np.zeros(1), np.ones(1))
        out[:, far] = posterior.of(unshrunk, z[far], z[far], far * 0, level)
        for (families, fitted), rows in zip(self.batches, by_batch, strict=True):
            if len(rows) and self.is_large[families[0]]:
                _interpolate(fitted, z[rows], centred[rows], level, out, rows)
            elif len(rows):
                out[:, rows] = _in_blocks(
                    fitted, z[rows], centred[rows], place[family[rows]], level
                )
        return Posterior(*out)


def _centred(log_se: Floats, mean: Floats) -> Floats:
    centred = (log_se - mean).clip(-_WIDEST, _WIDEST)
    centred[np.abs(centred) < 1e-9] = 0
    return centred


def fit(
    z: Floats,
    log_se: Floats,
    family: Ints,
    n_families: int,
    signed: bool,
    selection: Selection | None,
) -> Fitted:
    """For tests in any order."""
    limits = outliers.limits(z, log_se, family, n_families)
    far = limits.is_far(z, log_se, family)
    counted = ~(far | limits.has_odd_error(log_se, family))
    far |= (seg.sums(family[counted], None, n_families) == 0)[family]
    kept = np.flatnonzero(~far)
    kept = kept[np.argsort(family[kept], kind="stable")] if n_families > 1 else kept
    sizes = seg.sums(family[kept], None, n_families).astype(np.intp)
    mean_log_se = outliers.family_means(log_se, counted, family, n_families)
    centred = _centred(log_se, mean_log_se[family])
    start = seg.starts(sizes)
    batches = []
    for batch in _batches(sizes):
        own = selection and selection._replace(chance=selection.chance[batch])
        if sizes[batch[0]] > _LARGE:
            rows = kept[start[batch[0]] : start[batch[0] + 1]]
            cell = _cells(z[rows], centred[rows])[-1]
            count = np.bincount(cell, counted[rows]).astype(float)[None]
            points = [np.bincount(cell, v[rows])[None] / np.bincount(cell) for v in (z, centred)]
        else:
            place = np.arange(sizes[batch].max())
            filled = place < sizes[batch, None]
            padded = kept[start[batch, None] + place * filled]
            count = (filled & counted[padded]).astype(float)
            points = [z[padded], centred[padded]]
        batches.append((batch, prior.fit(points[0], points[1], count, signed, own)))
    return Fitted(limits, mean_log_se, batches, sizes > _LARGE)


def _batches(sizes: Ints) -> Iterator[Ints]:
    """Families of about one size."""
    octave = np.where(sizes > 0, np.ceil(2 * np.log2(np.maximum(sizes, 1))), -1)
    for own in np.unique(octave[sizes > 0]):
        families = np.flatnonzero(octave == own)
        n = max(int(_BATCH / 2 ** (own / 2)), 1)
        yield from np.split(families, range(n, len(families), n))


def _in_blocks(fitted: Prior, z: Floats, log_se: Floats, family: Ints, level: float) -> Floats:
    blocks = (slice(first, first + _BATCH) for first in range(0, len(z), _BATCH))
    return np.hstack([posterior.of(fitted, z[i], log_se[i], family[i], level) for i in blocks])


def _cells(z: Floats, log_se: Floats) -> tuple[Floats, Ints, int, Ints, Ints]:
    """Each test's place on the lattice; its first corner and width; the cells; each test's cell."""
    place = np.array([np.arcsinh(z / _Z_GROWS) * (_Z_GROWS / _Z_CELL), log_se / _SE_CELL])
    corner = np.floor(place).astype(np.intp)
    least = corner.min(axis=1)
    width = corner[1].max() - least[1] + 2
    number = (corner[0] - least[0]) * width + corner[1] - least[1]
    return place, least, width, *np.unique(number, return_inverse=True)


def _interpolate(
    fitted: Prior, z: Floats, log_se: Floats, level: float, out: Floats, rows: Ints
) -> None:
    """The posteriors of one large family, written into these ``rows`` of ``out``."""
    place, least, width, cells, cell = _cells(z, log_se)
    nodes, around = np.unique(
        cells + np.array([[0], [1], [width], [width + 1]]), return_inverse=True
    )
    across, down = np.array(np.divmod(nodes, width)) + least[:, None]
    at = _Z_GROWS * np.sinh(across * (_Z_CELL / _Z_GROWS))
    table = _in_blocks(fitted, at, down * _SE_CELL, nodes * 0, level)
    around = around.reshape(4, -1)
    for first in range(0, len(z), CHUNK):
        part = slice(first, first + CHUNK)
        own = around[:, cell[part]]
        u = (z[part] - at[own[0]]) / (at[own[2]] - at[own[0]])
        v = place[1, part] % 1
        shares = np.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        out[:, rows[part]] = [np.einsum("cn,cn->n", column.take(own), shares) for column in table]
