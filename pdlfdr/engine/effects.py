"""Signs, sizes and replication, for rows in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Array
from pdlfdr.containers.columns import Columns, Rows
from pdlfdr.engine import notes
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.notes import Problem
from pdlfdr.inputs import statistics
from pdlfdr.inputs.statistics import Conversion
from pdlfdr.messages import HeapWarning, InputWarning, SmallFamilyWarning, StepWarning, TailWarning
from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.sample import list_means
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Signed
from pdlfdr.stats.checks.finding import FEW_TESTS, Figures, Finding, level
from pdlfdr.stats.checks.histogram import USUAL
from pdlfdr.stats.effects import families, profile
from pdlfdr.stats.effects.moderation import moderate
from pdlfdr.stats.effects.prior import Selection
from pdlfdr.stats.estimation.intervals import critical_z
from pdlfdr.stats.models.base import LARGEST_RATIO

COLUMNS = dict.fromkeys(
    (
        "local_fsr",
        "s_value",
        "posterior_mean",
        "posterior_lower",
        "posterior_upper",
        "replication_probability",
    ),
    float,
)
_SIGNIFICANT = 0.05
# So many statistics of one sign happen by chance twice in a million times, if either is as likely.
_FEWEST_OF_ONE_SIGN = 20


class Effects:
    """Each test's posterior, and the warnings that go with it."""

    def __init__(self, rows: Rows, settings: Settings, how: Conversion) -> None:
        given = statistics.read(rows.columns.arguments, rows.labels, how)
        assert isinstance(given, Signed)
        p = given.p_value("two-sided")
        self.intake = intake = Intake(
            replace(rows, columns=Columns(p, clusters=rows.columns.clusters)), settings
        )
        self.how = how
        self.is_ratio = how.log or "log_se" in rows.columns.arguments
        self.fit = intake.fit(ranked=False)
        self.tests = intake.tests
        t, df, se = (None if values is None else values[intake.index] for values in given)
        assert t is not None
        family = self.tests.codes
        n = self.tests.n_families
        cut = settings.reporting.cut_off
        self.estimate = t if se is None else t * se
        self.problems = self._check(t)
        notes.report(self.problems, intake.families)

        # Selection acted on the p-values as they were, so under it they are left as they are.
        if se is not None and df is not None and cut is None:
            se, df = moderate(se, df, family, n)
            t = self.estimate / se
        t = np.clip(t, -1e100, 1e100)
        self.z = z = Signed(t, df).z()
        # A t is fitted as the z with the same p-value, and this takes the results back.
        self.scale = np.where(
            np.abs(z) > 1e-6, seg.ratio(self.estimate, z), 1.0 if se is None else se
        )
        chance = 1 / self.fit.selection_ratio * (settings.reporting.selected_below is None)
        self.selection = None if cut is None else Selection(critical_z(1 - cut), chance)
        log_se = np.zeros(len(z)) if se is None else np.log(se)
        self.posterior = families.estimate(
            z, log_se, family, n, how.signed, self.selection, how.level
        )
        if se is not None and df is not None and cut is None:
            # That z gets the signs right, but packs strong estimates together and shrinks them too
            # much. So sizes come from the estimates and their moderated errors.
            self.scale = se
            sizes = families.estimate(t, log_se, family, n, how.signed, None, how.level)
            self.posterior = self.posterior._replace(
                mean=sizes.mean, lower=sizes.lower, upper=sizes.upper, size=sizes.size
            )
        self.weight = self.tests.weights(self.fit.selection_ratio)

    def _check(self, t: Floats) -> list[Problem]:
        """No effect need be null, so a lack of large p-values matters only at a usual cut-off."""
        tests = self.tests
        pieces = self.intake.rows.pieces
        observed = self.fit.observed
        m = tests.m
        n = tests.n_families
        usual = notes.problems(self.fit, n * pieces, self.intake.inflation)
        found = [one for one in usual if one.kind in (StepWarning, HeapWarning)]
        found = [one._replace(advice=_Applicable(one.advice)) for one in found]
        for cut in USUAL if self.intake.settings.reporting.cut_off is None else ():
            # The p-values come up to the cut-off and stop, where as many again should follow.
            near = np.diff(observed.count(np.array([[cut / 3, cut]])))[:, 0]
            below = observed.largest <= cut
            where = below & (near * np.log(1.5) > -np.log(level(n * pieces)))
            found.append(Problem(TailWarning, Finding(where, m * 0 + cut, m), _cut_off))
        one_sign = np.minimum(*(seg.sums(tests.codes, side * t > 0, n) for side in (1, -1))) == 0
        one_sign &= (m >= _FEWEST_OF_ONE_SIGN) & self.how.signed
        found.append(Problem(InputWarning, Finding(one_sign, m, m), _one_sign))
        return [
            *found,
            Problem(SmallFamilyWarning, Finding((m > 0) & (m < FEW_TESTS), m, m), _small),
        ]

    def columns(self) -> dict[str, Floats]:
        """A value for each test."""
        found = self.posterior
        tests = self.tests
        fsr = np.exp(np.where(found.mean > 0, found.log_not_positive, found.log_not_negative))
        sizes = [self.scale * values for values in (found.mean, found.lower, found.upper)]
        with np.errstate(over="ignore"):
            sizes = [np.exp(values) if self.is_ratio else values + 0.0 for values in sizes]
        s_value = list_means(fsr, tests.codes, tests.n_families, self.weight)
        return dict(zip(COLUMNS, (fsr, s_value, *sizes, self._repeats()), strict=True))

    def _repeats(self) -> Floats:
        return np.minimum(
            np.where(self.z < 0, self.posterior.repeats_down, self.posterior.repeats_up), 1
        )

    def table(self) -> pd.DataFrame:
        """The table of ``replicability``."""
        tests = self.tests
        found = self.posterior
        n = self.tests.n_families
        significant = self.intake.significant(_SIGNIFICANT).astype(float)
        every = np.ones(len(self.z))
        wrong = np.exp(np.where(self.z > 0, found.log_not_positive, found.log_not_negative))
        # Each quantity is a ratio of two sums over the tests that were run.
        weight = every if self.weight is None else self.weight
        tops = (
            np.array([wrong, np.abs(self.estimate), self._repeats(), every]) * significant * weight
        )
        bottoms = (
            np.array([significant, significant * found.size * self.scale, significant, every])
            * weight
        )
        top, bottom = (
            np.array([seg.sums(tests.codes, one, n) for one in part]) for part in (tops, bottoms)
        )
        point = seg.ratio(top, bottom)
        influence = tops - np.nan_to_num(point, posinf=0)[:, tests.codes] * bottoms
        # The exaggeration with each test in its own standard errors, which is what gets bounds.
        sums = (seg.sums(tests.codes, one[1] / self.scale, n) for one in (tops, bottoms))
        point, lower, upper = self._bounds(point, influence, seg.ratio(*sums))
        columns: dict[str, Array] = {"n_tests": tests.m.astype(np.int64)}
        columns["n_significant"] = seg.sums(tests.codes, significant, n).astype(np.int64)
        for i, name in enumerate(profile.NAMES):
            columns |= {name: point[i], f"{name}_lower": lower[i], f"{name}_upper": upper[i]}
        return self.intake.families.table(columns | {"notes": notes.join(n, self.problems)})

    def _bounds(
        self, point: Floats, influence: Floats, in_errors: Floats
    ) -> tuple[Floats, Floats, Floats]:
        tests = self.tests
        level = self.how.level
        clusters = self.intake.clusters()
        wider = np.ones(point.shape)
        ratio = self.fit.ratio
        if clusters is not None:
            wider = np.array([clusters.inflation(one, level) for one in influence])
        # The exaggeration weighs tests by their errors, which is like having fewer (Kish 1965).
        errors = [
            seg.sums(tests.codes, (self.scale / self.scale.max(initial=0)) ** k, tests.n_families)
            for k in (1, 2)
        ]
        wider[1] *= np.sqrt(np.fmax(seg.ratio(tests.m * errors[1], errors[0] ** 2), 1))
        critical, chance = self.selection or Selection(
            critical_z(1 - _SIGNIFICANT), tests.m * 0 + 1
        )
        z = (
            np.abs(self.z)
            if self.selection is None or chance.any()
            else np.maximum(np.abs(self.z), critical)
        )
        own = profile.Profile(z, tests.codes, critical, chance)
        profiles = [own]
        if not chance.any():  # the tests that were not significant cannot be counted
            point[3] = np.where(tests.m > 0, own.estimates()[3], np.nan)
        if ratio is not None and ratio.step is not None:
            ends = ratio.bounds(
                level, 1.0 if clusters is None else self.intake.inflation_of(ratio.step)
            )
            profiles = [
                profile.Profile(z, tests.codes, critical, 1 / np.minimum(end, LARGEST_RATIO))
                for end in ends
            ]
        bounds = np.array(
            [one.bounds(critical_z(level) * np.minimum(wider, 1e3)) for one in profiles]
        )
        lower = bounds[:, 0].min(axis=0)
        upper = bounds[:, 1].max(axis=0)
        for end in (lower, upper):
            end[1] *= point[1] / in_errors
        return point, np.minimum(lower, point), np.maximum(upper, point)


def compute(rows: Rows, settings: Settings, how: Conversion) -> dict[str, Floats]:
    """The columns that ``add_effects`` adds."""
    found = Effects(rows, settings, how)
    return {name: found.intake.to_rows(values) for name, values in found.columns().items()}


class _Applicable:
    """The usual advice, without the remedies whose arguments do not exist here."""

    def __init__(self, advice: Callable[[Figures], Advice]) -> None:
        self.advice = advice

    def __call__(self, figures: Figures) -> Advice:
        seen, _, remedies = self.advice(figures)
        kept = [
            one
            for one in remedies
            if one.arguments and all(name.startswith("select") for name in one.arguments)
        ]
        if not kept:
            return Advice(
                seen,
                "It distorts the fit.",
                (Remedy("If they are placeholders", action="drop them"),),
            )
        return Advice(seen, "Sizes and replication rates are then too high.", tuple(kept))


def _cut_off(figures: Figures) -> Advice:
    return Advice(
        f"the p-values come up to {figures.location:g} and stop.",
        "If only those results were kept, sizes and replication rates are too high.",
        (Remedy(arguments={"selected_below": float(figures.location)}),),
    )


def _one_sign(figures: Figures) -> Advice:
    return Advice(
        "the statistics all have one sign.",
        "That is taken as evidence that nearly every effect has it.",
        (Remedy("If only absolute values were recorded", {"signed": False}),),
    )


def _small(figures: Figures) -> Advice:
    return Advice(
        f"there are too few tests (under {FEW_TESTS}) to learn the distribution of effects.",
        "The results lean toward no shrinkage, with wide intervals.",
        (Remedy("If the families are alike", action="pool them"),),
    )
