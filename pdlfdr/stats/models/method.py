"""What every way of fitting offers, and the fit that joins it to the data.

``registry.py`` lists the methods. The engine and the Dask code know only ``Method`` and ``Model``.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from enum import Flag, auto
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np

from pdlfdr.stats.arrays import segments as seg
from pdlfdr.stats.arrays.reporting import Reporting
from pdlfdr.stats.arrays.sample import Sample, list_means
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.arrays.weights import Selection
from pdlfdr.stats.estimation import isotonic
from pdlfdr.stats.estimation.pi0 import Pi0Estimate
from pdlfdr.stats.estimation.selection import estimate
from pdlfdr.stats.estimation.z_histogram import Printed
from pdlfdr.stats.models.curves import Curve
from pdlfdr.stats.models.model import Model
from pdlfdr.stats.models.observations import Censoring, Observations, Pi0Choice
from pdlfdr.stats.models.stored import Json
from pdlfdr.stats.models.uncertainty import Uncertainty


class Result(Flag):
    """What a call states. Each check says which of these its finding spoils."""

    P_VALUES = auto()
    LOCAL_FDR = auto()
    EFFECTS = auto()


class Outputs(NamedTuple):
    """What a method gives for each test."""

    result: Result = Result.LOCAL_FDR
    names: tuple[str, ...] = ("pseudo_label", "local_fdr", "q_value")  # of its columns
    bounded: tuple[str, ...] = ("local_fdr",)  # the columns that confidence= gives bounds to
    # Columns that rank the tests by another column, and not by p: each is that one's running mean.
    running_means: Mapping[str, str] = {}


class Description(NamedTuple):
    """A method's words for the methods text."""

    how: str  # It completes "The local FDR was estimated", or "The effects were estimated".
    families: str = "separately in each family"
    has_own_pi0: bool = False  # whether pi0="auto" is estimated in its fit, and not by Storey
    references: tuple[str, ...] = ()  # the works that those words cite


class Counts(Protocol):
    """Some tests, counted in cells. ``len`` gives the number of cells."""

    def __add__(self, other: Any) -> Counts: ...
    def __len__(self) -> int: ...


# One pass over the pieces of a table. It is given the sum of the pass before it, and returns the
# function that counts a piece. The first is given a Fit to the digests, whose tests are a sample.
Pass: TypeAlias = Callable[[Any], Callable[[Tests], Counts]]


class Method(ABC):
    """A way of fitting. A subclass is a frozen dataclass, and is listed in ``registry.py``."""

    outputs: ClassVar[Outputs] = Outputs()
    # The options that it refuses or ignores. No warning may advise them.
    lacks: ClassVar[tuple[str, ...]] = ()
    # Whether cluster= enters its fit, and not just its intervals.
    uses_clusters: ClassVar[bool] = False
    # How to count a table that is in pieces, if a digest of its p-values is not enough. The sum of
    # the last pass becomes ``Fit.counts``.
    passes: ClassVar[tuple[Pass, ...]] = ()

    @property
    def pools(self) -> bool:
        """Whether a family's result depends on the other families."""
        return False

    @property
    def of_p_alone(self) -> Method:
        """The method that it builds on, if it reads more of a test than its p-value."""
        return self

    @classmethod
    @abstractmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        """This method if the checked options ask for it, and otherwise ``so_far``."""

    @abstractmethod
    def fit(self, fit: Fit) -> Model:
        """The model of these data."""

    def pi0_estimate(self, fit: Fit) -> Pi0Estimate:
        """Each family's own pi0. A method may know it without fitting its curve."""
        return fit.curve.pi0_estimate

    def evidence(self, fit: Fit, n_families: float) -> list[object]:
        """What its own checks read, in a call that has so many families in all its pieces."""
        return []

    @abstractmethod
    def describe(self) -> Description: ...

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        """This method's curve if the stored document has one, and otherwise ``so_far``."""
        return so_far


@dataclass(frozen=True)
class Estimator:
    """The statistical choices."""

    pi0: Pi0Choice
    method: Method

    @property
    def pi0_is_bound(self) -> bool:
        """Whether pi0 is only an upper bound: an estimate is, and so is the cautious value 1."""
        return not isinstance(self.pi0, float) or self.pi0 == 1


_UNCENSORED = Censoring()


class Fit(Observations):
    """A method's fit to some observations. It estimates the ``selection`` unless that is given.

    ``df`` is the harmonic mean of each family's degrees of freedom, where those are known. Where
    values are spread over their rounding intervals, ``as_printed`` is the fit to them as they were.
    """

    def __init__(
        self,
        observed: Sample,
        estimator: Estimator,
        reporting: Reporting,
        censoring: Censoring = _UNCENSORED,
        selection: Selection | None = None,
        tests: Tests | None = None,
        df: Floats | None = None,
        as_printed: Fit | None = None,
    ) -> None:
        super().__init__(observed, estimator.pi0, reporting, censoring, selection, tests)
        self.estimator = estimator
        self.is_pooled = estimator.method.pools
        self.df = df
        self.counts: Counts | None = None  # of a table in pieces. ``tests`` are then a sample
        self._as_printed = as_printed
        self._by_method: dict[Method, Fit] = {}
        if selection is None and reporting.selection_at is not None:
            # Spreading would blur the threshold.
            known = as_printed and as_printed.estimate
            self.estimate = known or estimate(self.printed, pooled=self.is_pooled)
            self._selection = self.estimate.selection

    @property
    def as_printed(self) -> Fit:
        return self._as_printed or self

    @cached_property
    def printed(self) -> Printed:
        """The rows as selection is estimated from them."""
        typed, imputation, *_ = self.censoring
        return Printed.of(self.observed, self.reporting, typed, imputation, self.df)

    def by_method(self, method: Method) -> Fit:
        """The fit of another method to the same tests. It is made once, and shared."""
        if method == self.estimator.method:
            return self
        if method not in self._by_method:
            other = copy.copy(self)
            other.estimator = replace(self.estimator, method=method)
            other.is_pooled = method.pools
            other.reweighted = self.reweighted
            other._by_method = {}  # or the two would keep each other, and the data, alive
            for cached in ("model", "scores"):
                vars(other).pop(cached, None)
            self._by_method[method] = other
        return self._by_method[method]

    def refit(self, observed: Sample, tests: Tests | None = None) -> Fit:
        """The same kind of fit to some of these tests, with the selection of them all."""
        return Fit(observed, self.estimator, self.reporting, selection=self.selection, tests=tests)

    @cached_property
    def model(self) -> Model:
        return self.estimator.method.fit(self)

    @property
    def curve(self) -> Curve:
        """The local FDR as a function of p, which the checks and the plots read."""
        if isinstance(self.model, Curve):
            return self.model
        return self.by_method(self.estimator.method.of_p_alone).curve

    @cached_property
    def scores(self) -> Floats:
        """The model's score of each of the fit's own tests."""
        assert self.tests is not None
        return self.model.score(self.tests)

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Each family's own pi0."""
        return self.estimator.method.pi0_estimate(self)

    @property
    def pi0(self) -> Floats:
        """That of the curve, which is shrunk along with it."""
        return self.curve.pi0 if self.is_pooled else self.pi0_estimate.value

    def pseudo_labels(self, rows: Sample, pi0: Floats | None = None) -> Floats:
        """One for each point of all the rows, not of a digest."""
        labels = isotonic.pseudo_labels(self.weigh(rows), self.pi0 if pi0 is None else pi0)
        return _for_each_point(labels, rows)

    def q_values(self, rows: Sample) -> Floats:
        """One for each point of all the rows, not of a digest."""
        return _for_each_point(isotonic.q_values(self.weigh(rows), self.pi0), rows)

    def column(self, name: str) -> Floats:
        return self.columns([name])[name]

    def columns(
        self, names: Collection[str], uncertainty: Uncertainty | None = None
    ) -> dict[str, Floats]:
        """At least the named columns of the fit's own tests, with those that need their ranks."""
        tests = self.tests
        assert tests is not None
        running = self.estimator.method.outputs.running_means
        means = {name: running[name] for name in names if name in running}
        # The q-value needs the most room to work in, so it goes first.
        by_p = {"q_value": self.q_values, "pseudo_label": self.pseudo_labels}
        values = {
            name: tests.known.from_points(function(tests.sample))
            for name, function in by_p.items()
            if name in names and name not in means
        }
        if "q_value" in values and tests.weight is not None:  # Weight 0 can lie beyond all others.
            is_beyond = tests.known.ends().low > tests.sample.largest[tests.codes]
            values["q_value"] = np.where(is_beyond, self.pi0[tests.codes], values["q_value"])
        if "q_value" in values and not tests.known.is_point:  # A mean over a range is not exact.
            values["q_value"] = seg.snapped_to_one(values["q_value"])
        by_row = {means.get(name, name) for name in names if name not in values}
        if uncertainty is None and "scores" in vars(self):  # a check has computed them already
            values["local_fdr"] = self.scores
            by_row.discard("local_fdr")
        if by_row:
            model = self.model if uncertainty is None else self.model.with_bounds(uncertainty)
            values |= model.columns(tests, by_row)
        for name, score in means.items():
            weight = tests.weights(self.selection)
            values[name] = list_means(values[score], tests.codes, tests.n_families, weight)
        return values


def _for_each_point(values: Floats, rows: Sample) -> Floats:
    """Weighing merges tied points, and this parts them again."""
    if len(values) == len(rows.x):
        return values
    return values.repeat(rows.distinct().weights().astype(np.intp))
