"""Each family's statistics, and the null distribution that they give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdlfdr.aliases import Array
from pdlfdr.containers.families import Families, match
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.stats import null
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.segments import Bools, Floats, Ints
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.checks.finding import FEWEST
from pdlfdr.stats.null import Null, Statistics

# If the rarer sign has less than this share, the statistics are taken to be absolute values, or a
# selection of published results.
RARE_SIGN = 0.05
# A fitted null with a smaller SD than this describes a heap of equal values.
_TIED_SD = 0.01


def rarer_sign(statistics: Statistics) -> Floats:
    """The share of each family's tests that have its rarer sign."""
    return np.asarray(np.minimum(*statistics.signs()) / np.maximum(statistics.tests.m, 1))


@dataclass(frozen=True)
class Nulls:
    """Each family's z statistics, and the null distribution that is fitted to them on demand.

    ``given`` holds all the statistics. They may include heaps of placeholders, such as z = 0 for
    every gene that was not tested. ``pieces`` is the number of pieces in which the call's table is
    processed. ``neighbours`` holds the evidence on correlated noise, if the call reports intervals
    for the null.
    """

    families: Families
    given: Statistics
    how: Conversion
    pieces: float = 1
    # This is False for a family whose statistics were altered for the check, as by mirroring, so
    # that ``null=`` would be fitted to different values.
    can_be_fitted: Bools | bool = True
    neighbours: object = None

    def small_families_together(self) -> tuple[Bools, Nulls] | None:
        """Return which families are too small to fit a null, and their statistics pooled."""
        tests = self.given.tests
        small = (tests.m > 0) & (tests.m < FEWEST)
        if self.how.null is not None or small.sum() < 2 or tests.m[small].sum() < FEWEST:
            return None
        rows = small.repeat(tests.sizes)
        z = self.given.z[rows]
        first = np.zeros(len(z), dtype=np.intp)
        given = Statistics.of(z, first, tests.weights()[rows], (z[:0], first[:0]), 1)
        return small, Nulls(Families(seg.ONLY, None), given, self.how, self.pieces, False)

    @cached_property
    def heaps(self) -> Bools:
        return self.given.heaps()

    @cached_property
    def statistics(self) -> Statistics:
        """The statistics without the placeholders."""
        return self.given.without(self.heaps)

    @property
    def by_controls(self) -> bool:
        return self.how.null == "controls"

    @property
    def by_centre(self) -> bool:
        return self.how.fits_null and not self.by_controls

    @cached_property
    def fitted(self) -> Null:
        return (null.of_controls if self.by_controls else null.fit)(self.statistics)

    @cached_property
    def refused(self) -> dict[str, Bools]:
        """For each reason, the families that can have no null of the kind that was asked for."""
        m = self.statistics.tests.m
        if self.by_controls:
            return {"no controls": (m > 0) & (self.statistics.n_controls == 0)}
        if not self.by_centre:
            return {}
        one_sign = (m >= FEWEST) & (rarer_sign(self.statistics) < RARE_SIGN)
        tied = (m >= FEWEST) & ~one_sign & (self.fitted.sd < _TIED_SD)
        return {"few": (m > 0) & (m < FEWEST), "one sign": one_sign, "tied": tied}

    @cached_property
    def null(self) -> Null:
        """The fitted null, with missing values for the families that are refused."""
        refused = np.any(list(self.refused.values()), axis=0)
        if not self.by_controls:
            refused |= self.statistics.tests.m == 0
        fitted = Null(*(np.where(refused, np.nan, values) for values in self.fitted))
        if self.how.null != "conservative":
            return fitted
        bounds = np.array([fitted.bounds[0], np.maximum(fitted.bounds[1], 1)])
        return fitted._replace(sd=np.maximum(fitted.sd, 1), bounds=bounds)

    def p_values(
        self, z: Floats, control: Bools, family: Ints, alternative: str
    ) -> dict[str, Array]:
        """Return each row's p-value and direction under its family's null.

        Controls, placeholders and rows without a family get missing values.
        """
        columns = {name: np.full(len(z), np.nan) for name in ("p_value", "direction")}
        family = np.broadcast_to(family, z.shape)
        rows = np.flatnonzero(~(np.isnan(z) | control) & (family >= 0))
        if self.heaps.any():
            rows = rows[~self.given.is_at(self.heaps, z[rows], family[rows])]
        z = z[rows]
        family = family[rows]
        less, greater = (
            null.rank_tails(self.statistics, z, family)
            if self.by_controls
            else null.normal_tails(self.null, z, family)
        )
        columns["p_value"][rows] = null.p_value(less, greater, alternative)
        columns["direction"][rows] = np.where(
            np.isnan(less), np.nan, np.where(less < greater, -1, 1)
        )
        return columns

    def standardised(self, signed: Signed, z: Floats, family: Ints) -> Signed:
        """Return the statistics standardised by their family's null, as in ``against_null``."""
        known = np.flatnonzero(~np.isnan(z))
        if self.heaps.any():
            known = known[~self.given.is_at(self.heaps, z[known], family[known])]
        mean, sd = np.full((2, len(z)), np.nan)
        mean[known] = self.null.mean[family[known]]
        sd[known] = self.null.sd[family[known]]
        # A row without a family keeps its statistic, so that it is reported as having none.
        return against_null(signed, np.where(family < 0, 0, mean), np.where(family < 0, 1, sd))

    def by_family(self, families: Families) -> list[list[object] | None]:
        """For each of these families, the null's mean and SD, and the z of its placeholders."""
        family_of_heap = seg.group_ids(self.given.tests.start)[self.heaps]
        heaps = self.given.z[self.heaps]
        mean, sd = self.null.mean.tolist(), self.null.sd.tolist()
        return [
            None
            if g < 0 or np.isnan(mean[g])
            else [mean[g], sd[g], heaps[family_of_heap == g].tolist()]
            for g in ([0] if families.keys is None else match(families, self.families))
        ]


def against_null(signed: Signed, mean: Floats, sd: Floats) -> Signed:
    """Return the statistics standardised by a null of the given mean and SD.

        statistic' = (statistic - mean) / sd
        se' = se * sd

    The arrays have one entry for each row.
    """
    se, planned = (
        None if standard_error is None else standard_error * sd
        for standard_error in (signed.se, signed.replication_se)
    )
    planned = signed.replication_se if se is None else planned
    return signed._replace(statistic=(signed.statistic - mean) / sd, se=se, replication_se=planned)
