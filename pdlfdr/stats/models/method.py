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
    """These are the kinds of result that a call gives. Each check names those it affects."""

    P_VALUES = auto()
    LOCAL_FDR = auto()
    EFFECTS = auto()


class Outputs(NamedTuple):
    """This class lists what a method gives for each test."""

    result: Result = Result.LOCAL_FDR
    names: tuple[str, ...] = ("pseudo_label", "local_fdr", "q_value")  # These name the columns.
    bounded: tuple[str, ...] = ("local_fdr",)  # These columns get bounds from confidence=.
    # Each key is a column that is the running mean of another column, which is the value. The tests
    # are then ranked by that other column, and not by p.
    running_means: Mapping[str, str] = {}


class Description(NamedTuple):
    """This class holds the words that describe a method in the report's methods text."""

    how: str  # It completes "The local FDR was estimated", or "The effects were estimated".
    families: str = "separately in each family"
    # This is true if pi0="auto" is estimated within the method's fit, and not by Storey's
    # estimator.
    has_own_pi0: bool = False
    references: tuple[str, ...] = ()  # These are the works that the words cite.


class Counts(Protocol):
    """An object of this type holds tests counted in bins. ``len`` gives the number of bins."""

    def __add__(self, other: Any) -> Counts: ...
    def __len__(self) -> int: ...


# A Pass prepares one pass over the pieces of a table. It takes the summed counts of the previous
# pass, and returns a function that counts one piece. The first Pass takes a Fit to the table's
# digests (see ``screen``) instead, whose ``tests`` are a sample of the rows.
Pass: TypeAlias = Callable[[Any], Callable[[Tests], Counts]]


class Method(ABC):
    """This is a way of fitting. A subclass is a frozen dataclass, listed in ``registry.py``."""

    outputs: ClassVar[Outputs] = Outputs()
    # The method refuses or ignores these options, so no warning may recommend them.
    lacks: ClassVar[tuple[str, ...]] = ()
    # This is true if cluster= changes the fit, and not just the intervals.
    uses_clusters: ClassVar[bool] = False
    # These passes count a table that is in pieces, if a digest of its p-values is not enough for
    # the method. The summed counts of the last pass become ``Fit.counts``.
    passes: ClassVar[tuple[Pass, ...]] = ()

    @property
    def pools(self) -> bool:
        """Return whether a family's result depends on the other families."""
        return False

    @property
    def of_p_alone(self) -> Method:
        """Return the underlying method that uses only p-values, which may be this one."""
        return self

    @classmethod
    @abstractmethod
    def chosen(cls, options: Mapping[str, Any], so_far: Method) -> Method:
        """Return this method if the validated options ask for it, and otherwise ``so_far``."""

    @abstractmethod
    def fit(self, fit: Fit) -> Model:
        """Fit the model to the data that ``fit`` holds."""

    def pi0_estimate(self, fit: Fit) -> Pi0Estimate:
        """Return each family's unshrunk pi0. A method may know it without fitting its curve."""
        return fit.curve.pi0_estimate

    def evidence(self, fit: Fit, n_families: float) -> list[object]:
        """Return the inputs to the checks that are specific to this method.

        ``n_families`` counts the families of the whole table, which may be in several pieces.
        """
        return []

    @abstractmethod
    def describe(self) -> Description: ...

    @classmethod
    def load(cls, document: Json, n_families: int, so_far: Curve) -> Curve:
        """Return this method's curve if the stored document has one, and otherwise ``so_far``."""
        return so_far


@dataclass(frozen=True)
class Estimator:
    """This class holds the user's statistical choices: of pi0, and of the method."""

    pi0: Pi0Choice
    method: Method

    @property
    def pi0_is_bound(self) -> bool:
        """Return whether pi0 is only an upper bound, as an estimate or the value 1 is."""
        return not isinstance(self.pi0, float) or self.pi0 == 1


_UNCENSORED = Censoring()


class Fit(Observations):
    """This class joins a method to observations. It estimates ``selection`` unless given it.

    ``df`` is the harmonic mean of each family's degrees of freedom, where those are known. If
    rounded p-values were spread over their rounding intervals, ``as_printed`` is the fit to the
    values before spreading.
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
        # This is set for a table in pieces. ``tests`` are then only a sample of its rows.
        self.counts: Counts | None = None
        self._as_printed = as_printed
        self._by_method: dict[Method, Fit] = {}
        if selection is None and reporting.selection_at is not None:
            # Spreading rounded values would blur the jump at the threshold, so the selection that
            # was estimated from the printed values is reused.
            known = as_printed and as_printed.estimate
            self.estimate = known or estimate(self.printed, pooled=self.is_pooled)
            self._selection = self.estimate.selection

    @property
    def as_printed(self) -> Fit:
        return self._as_printed or self

    @cached_property
    def printed(self) -> Printed:
        """Return the rows in the form from which selection is estimated."""
        typed, imputation, *_ = self.censoring
        return Printed.of(self.observed, self.reporting, typed, imputation, self.df)

    def by_method(self, method: Method) -> Fit:
        """Return the fit of another method to the same tests. It is made once, and cached."""
        if method == self.estimator.method:
            return self
        if method not in self._by_method:
            other = copy.copy(self)
            other.estimator = replace(self.estimator, method=method)
            other.is_pooled = method.pools
            other.reweighted = self.reweighted
            # A shared cache would form a reference cycle, which would keep the data in memory.
            other._by_method = {}
            for cached in ("model", "scores"):
                vars(other).pop(cached, None)
            self._by_method[method] = other
        return self._by_method[method]

    def refit(self, observed: Sample, tests: Tests | None = None) -> Fit:
        """Fit the same estimator to a subset of the tests, keeping the selection of this fit."""
        return Fit(observed, self.estimator, self.reporting, selection=self.selection, tests=tests)

    @cached_property
    def model(self) -> Model:
        return self.estimator.method.fit(self)

    @property
    def curve(self) -> Curve:
        """Return the local FDR as a function of p, which the checks and the plots read."""
        if isinstance(self.model, Curve):
            return self.model
        return self.by_method(self.estimator.method.of_p_alone).curve

    @cached_property
    def scores(self) -> Floats:
        """Return the model's score of each of the fit's own tests."""
        assert self.tests is not None
        return self.model.score(self.tests)

    @property
    def pi0_estimate(self) -> Pi0Estimate:
        """Return each family's pi0 before any shrinkage."""
        return self.estimator.method.pi0_estimate(self)

    @property
    def pi0(self) -> Floats:
        """Return the pi0 that is reported, which is shrunk if the curve is."""
        return self.curve.pi0 if self.is_pooled else self.pi0_estimate.value

    def pseudo_labels(self, rows: Sample, pi0: Floats | None = None) -> Floats:
        """Return a pseudo-label for each point of ``rows``, which must not be a digest."""
        labels = isotonic.pseudo_labels(self.weigh(rows), self.pi0 if pi0 is None else pi0)
        return _for_each_point(labels, rows)

    def q_values(self, rows: Sample) -> Floats:
        """Return a q-value for each point of ``rows``, which must not be a digest."""
        return _for_each_point(isotonic.q_values(self.weigh(rows), self.pi0), rows)

    def column(self, name: str) -> Floats:
        return self.columns([name])[name]

    def columns(
        self, names: Collection[str], uncertainty: Uncertainty | None = None
    ) -> dict[str, Floats]:
        """Return at least the named columns for the fit's own tests.

        Unlike ``Model.columns``, this includes the columns that depend on a test's rank.
        """
        tests = self.tests
        assert tests is not None
        running = self.estimator.method.outputs.running_means
        means = {name: running[name] for name in names if name in running}
        # Computing q-values takes the most memory, so it is done before other columns are held.
        by_p = {"q_value": self.q_values, "pseudo_label": self.pseudo_labels}
        values = {
            name: tests.known.from_points(function(tests.sample))
            for name, function in by_p.items()
            if name in names and name not in means
        }
        # A test of weight 0 is not in the sample, and can lie above all its points.
        if "q_value" in values and tests.weight is not None:
            is_beyond = tests.known.ends().low > tests.sample.largest[tests.codes]
            values["q_value"] = np.where(is_beyond, self.pi0[tests.codes], values["q_value"])
        # A mean over a range can miss 1 by rounding error.
        if "q_value" in values and not tests.known.is_point:
            values["q_value"] = seg.snapped_to_one(values["q_value"])
        by_row = {means.get(name, name) for name in names if name not in values}
        # A check has already computed the scores.
        if uncertainty is None and "scores" in vars(self):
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
    """Repeat each value for the tied rows that weighting merged into one point."""
    if len(values) == len(rows.x):
        return values
    return values.repeat(rows.distinct().weights().astype(np.intp))
