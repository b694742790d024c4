"""Fit the prior and find the posteriors, for families of any number and size.

Small families are fitted in batches. A large one is fitted to cells of z and log se, and its
posteriors are interpolated between the corners of those cells.
"""

from __future__ import annotations

from collections.abc import Iterator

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


def estimate(
    z: Floats,
    log_se: Floats,
    family: Ints,
    n_families: int,
    signed: bool,
    selection: Selection | None,
    level: float,
) -> Posterior:
    """For tests in any order."""
    out = np.empty((len(Posterior._fields), len(z)))
    odd = outliers.among_errors(log_se, family, n_families) != 0
    far = outliers.among_statistics(z, odd, family, n_families)
    counted = ~(far | odd)
    far |= (seg.sums(family[counted], None, n_families) == 0)[family]
    unshrunk = Prior([], np.zeros((0, 1)), np.zeros(1), np.ones(1))
    out[:, far] = posterior.of(unshrunk, z[far], z[far], np.zeros(far.sum(), dtype=np.intp), level)
    kept = np.flatnonzero(~far)
    kept = kept[np.argsort(family[kept], kind="stable")] if n_families > 1 else kept
    sizes = seg.sums(family[kept], None, n_families).astype(np.intp)
    centred = outliers.centre(log_se, counted, family, n_families).clip(-_WIDEST, _WIDEST)
    centred[np.abs(centred) < 1e-9] = 0
    start = seg.starts(sizes)
    for batch in _batches(sizes):
        own = selection and selection._replace(chance=selection.chance[batch])
        if sizes[batch[0]] > _LARGE:
            rows = kept[start[batch[0]] : start[batch[0] + 1]]
            _in_cells(z[rows], centred[rows], counted[rows], signed, own, level, out, rows)
            continue
        place = np.arange(sizes[batch].max())
        filled = place < sizes[batch, None]
        padded = kept[start[batch, None] + place * filled]
        count = (filled & counted[padded]).astype(float)
        fitted = prior.fit(z[padded], centred[padded], count, signed, own)
        rows = padded[filled]
        out[:, rows] = _in_blocks(fitted, z[rows], centred[rows], filled.nonzero()[0], level)
    return Posterior(*out)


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


def _in_cells(
    z: Floats,
    log_se: Floats,
    counted: Bools,
    signed: bool,
    selection: Selection | None,
    level: float,
    out: Floats,
    rows: Ints,
) -> None:
    """One large family. Its results are written into these ``rows`` of ``out``."""
    place = np.array([np.arcsinh(z / _Z_GROWS) * (_Z_GROWS / _Z_CELL), log_se / _SE_CELL])
    corner = np.floor(place).astype(np.intp)
    least = corner.min(axis=1)
    width = corner[1].max() - least[1] + 2
    cells, cell = np.unique(
        (corner[0] - least[0]) * width + corner[1] - least[1], return_inverse=True
    )
    count = np.bincount(cell, counted).astype(float)
    middles = (np.bincount(cell, values)[None] / np.bincount(cell) for values in (z, log_se))
    fitted = prior.fit(next(middles), next(middles), count[None], signed, selection)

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
        v = place[1, part] - corner[1, part]
        shares = np.array([(1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v])
        out[:, rows[part]] = [np.einsum("cn,cn->n", column.take(own), shares) for column in table]
