"""A fitted model that scores new p-values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pdlfdr.aliases import Data, Errors, Keys, Spec
from pdlfdr.backends import open_data
from pdlfdr.calibrator import display, prediction, storage
from pdlfdr.calibrator.matching import group_like
from pdlfdr.calibrator.record import Record
from pdlfdr.containers import keys
from pdlfdr.containers.columns import Column, Columns, Rows
from pdlfdr.containers.names import find_p
from pdlfdr.containers.table import Table
from pdlfdr.engine.call import Settings
from pdlfdr.engine.intake import Intake
from pdlfdr.engine.summary import curve_table
from pdlfdr.inputs.checks import error_policy
from pdlfdr.messages import WarningCollector, listing, printable, show
from pdlfdr.stats.arrays.segments import Floats
from pdlfdr.stats.arrays.tests import Tests
from pdlfdr.stats.models.blocks import is_beyond
from pdlfdr.stats.models.curves import CurvePerTest
from pdlfdr.stats.models.method import Estimator
from pdlfdr.stats.models.step_function import Isotonic


@dataclass(frozen=True, repr=False, eq=False)
class Calibrator:
    """The fitted local FDR curve of each family. Make one with ``fit`` or ``from_json``.

    It is immutable and holds no data. One fitted without groups can be called on an array.

    Examples
    --------
    >>> import pdlfdr
    >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
    >>> calibrator([0.015, 0.25, 0.9])
    array([0.02, 0.56, 1.  ])
    """

    _record: Record

    def predict(
        self, new: Data, p: Spec = None, *, by: Keys = None, errors: Errors | None = None
    ) -> Any:
        """The local FDR of new p-values, given on the original scale, labelled like them.

        Groups are matched by key, and covariates by name. An unseen group or category is a
        ValueError, and a number beyond the fitted range counts as the nearest end. Rounding and
        selection are treated as in the fit, so a value above ``selected_below``, or with
        ``n_tests`` above the largest row, gets a missing result.

        Parameters
        ----------
        new : table or array-like
            New p-values, in any container, with the group keys if there were groups.
        p : column name or array-like
            Their column or variable; by default, the fitted one, or one with a usual name.
        by : column name, array-like or list of them
            The groups of the new data, where they cannot be found under the fitted names.
        errors : str
            "raise" or "coerce"; by default, as fitted.

        Examples
        --------
        >>> import pdlfdr
        >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
        >>> calibrator.predict([0.015, 0.25])
        array([0.02, 0.56])
        """
        table = open_data(new)[0]
        if p is None and table.only is None and table.has(self._record.p_name):
            p = self._record.p_name
        table.record(method=self._record.summary.curve.description[0], pi0=self._record.pi0)
        with WarningCollector():
            _, like = find_p(table, p)
            return table.labelled(self._column(table, like, by, errors), "local_fdr", like)

    def _as_score(self, table: Table[Column], like: Column) -> Column:
        """The predictions for a table that is being assessed, whatever its own grouping."""
        # A grouped Series has no columns in which to find keys, so its own groups have to serve.
        return self._column(table.ungrouped() if table.only is None else table, like, None, None)

    def _column(self, table: Table[Column], like: Column, by: Keys, errors: str | None) -> Column:
        record = self._record
        table = group_like(table, record.groups, by, like)
        policy = error_policy("errors", record.errors if errors is None else errors)
        kernel = partial(
            self._predict_rows,
            settings=Settings(
                Estimator("auto", Isotonic()),
                record.reporting,
                policy,
                codings=record.summary.codings,
            ),
        )
        lower = (
            None if record.p_lower is None else keys.column(table, record.p_lower, "p_lower", like)
        )
        names = [coding.name for coding in record.summary.codings]
        given = {name: keys.column(table, name, "covariates", like) for name in names}
        return table.map(
            kernel, Columns(like, lower=lower, covariates=given), {"local_fdr": float}, "row"
        )["local_fdr"]

    def _predict_rows(self, rows: Rows, settings: Settings) -> dict[str, Floats]:
        fitted = self._record.summary
        if fitted.families.keys is None:
            rows = replace(rows, families=fitted.families)
        intake = Intake(rows, settings)
        tests = intake.tests
        family = self._record.groups.matched(rows.families, tests.counts)[tests.family]
        if not len(tests.x):
            return {"local_fdr": intake.to_rows(tests.x)}
        family = np.broadcast_to(family, tests.x.shape)
        matched = replace(tests, family=family, n_families=fitted.families.n, total=None)
        if intake.bare_zeros is not None and len(fitted.curve.knots.x):
            # A bare 0 stands for a tiny p-value. It is placed in the first block of the fit, so
            # that its result does not depend on the other new values.
            knots = fitted.curve.knots
            first = knots.x_at(knots.start[family], family, 1.0, 1.0)
            matched = replace(matched, x=np.where(intake.bare_zeros[intake.index], first, tests.x))
        self._refuse_unseen(intake, matched)
        values = prediction.predict(fitted.curve, matched)
        if self._record.reporting.has_absent:
            values[is_beyond(fitted.curve.knots, tests.x, family)] = np.nan
        if not fitted.curve.knots.sizes.all():
            values[fitted.curve.knots.sizes[family] == 0] = np.nan
        return {"local_fdr": intake.to_rows(values)}

    def _refuse_unseen(self, intake: Intake, tests: Tests) -> None:
        fitted = self._record.summary
        if not isinstance(fitted.curve, CurvePerTest) or not (unseen := fitted.curve.unseen(tests)):
            return
        name = fitted.codings[unseen[0]].name
        rows = unseen[1]
        column = pd.Series(intake.rows.columns.covariates[name])
        new = column.iloc[intake.index].iloc[rows].drop_duplicates().tolist()
        where = fitted.families.describe(np.arange(tests.n_families) == tests.codes[rows[0]])
        raise ValueError(
            f"This Calibrator has not seen {listing(new, len(new))} in the covariate "
            f"{show(name)} in {where}. Leave those rows out, or fit with them."
        )

    def __call__(self, p: Data) -> Any:
        """The local FDR of each value, for a Calibrator without groups."""
        if self._record.summary.families.keys is not None:
            raise ValueError("This Calibrator has a curve per group: call predict(new) instead.")
        if self._record.summary.codings:
            raise ValueError("This Calibrator needs covariates: call predict(table) instead.")
        return self.predict(p)

    def summary(self) -> pd.DataFrame:
        """The ``summary`` of the fitted data, at the levels that were given to ``fit``.

        Examples
        --------
        >>> import pdlfdr
        >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
        >>> calibrator.summary()[["n_tests", "pi0"]]
           n_tests  pi0
        0        4  0.5
        """
        fitted = self._record.summary
        return fitted.families.table(fitted.table.copy())

    def to_frame(self) -> pd.DataFrame:
        """The curves: ``p_value``, ``local_fdr`` and the fitted ``density``, after the keys.

        An isotonic curve has a row for the upper end of each step, and a smooth one a row for each
        point of a grid. After ``fit(confidence=...)`` the bounds are there too. With covariates
        this is the curve of all the tests together; ``predict`` gives that of any covariates.

        Examples
        --------
        >>> import pdlfdr
        >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
        >>> calibrator.to_frame().round(2)
           p_value  local_fdr  density
        0     0.02       0.02    25.00
        1     0.30       0.56     0.89
        2     0.80       1.00     0.50
        """
        record = self._record
        columns, family = curve_table(record.summary.curve, record.reporting, record.levels)
        return record.summary.families.table(columns, family)

    def to_json(self) -> str:
        """The Calibrator as JSON text, exactly, with a format version.

        A key that cannot be stored exactly is a ValueError.

        Examples
        --------
        >>> import pdlfdr
        >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
        >>> calibrator.to_json()[:42]
        '{"format":"pdlfdr.Calibrator","version":4,'
        """
        return storage.dumps(self._record)

    @classmethod
    def from_json(cls, text: str | bytes) -> Calibrator:
        """Read what ``to_json`` wrote. Damaged text, or a newer format, is a ValueError.

        Examples
        --------
        >>> import pdlfdr
        >>> calibrator = pdlfdr.fit([0.01, 0.02, 0.3, 0.8], pi0=0.5)
        >>> pdlfdr.Calibrator.from_json(calibrator.to_json()) == calibrator
        True
        """
        return cls(storage.loads(text))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Calibrator):
            return False
        try:
            return self.to_json() == other.to_json()
        except ValueError:  # JSON cannot hold some of the keys.
            return self.to_frame().equals(other.to_frame()) and self.summary().equals(
                other.summary()
            )

    def __hash__(self) -> int:
        return hash(self._record.summary.curve.knots.x.tobytes())

    def __repr__(self) -> str:
        return printable(display.as_text(display.of_curves(self._record)))

    def _repr_html_(self) -> str:
        return display.as_html(display.of_curves(self._record))
