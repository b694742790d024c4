"""The public function ``report``, and its result."""

from __future__ import annotations

import os
import shutil
import uuid
from functools import cached_property
from pathlib import Path
from typing import Unpack

import pandas as pd

from pdlfdr.aliases import Data, Keys, Spec
from pdlfdr.api import calls, source
from pdlfdr.api.options import ReportOptions, checked
from pdlfdr.api.signatures import public
from pdlfdr.messages import printable
from pdlfdr.writeup import answer, cautions, figures, findings, methods, page, tables
from pdlfdr.writeup.analysis import Analysis, analyse


class Report:
    """What ``report`` gives. It prints as text, and shows as a page in a notebook."""

    def __init__(self, analysis: Analysis, code: cautions.Code) -> None:
        self._found = analysis
        self._content = page.Content(
            answer.alarm(analysis),
            answer.paragraphs(analysis),
            tables.strongest(analysis),
            cautions.items(analysis, code),
            tables.sheets(analysis),
            analysis.level,
            *methods.write(analysis),
        )

    @property
    def top(self) -> pd.DataFrame:
        """The 20 strongest results, by their local FDR and then by their p-value.

        After any keys come ``name``, ``p_value``, ``local_fdr`` and ``q_value``. With statistics
        that have a sign, the estimate or the statistic follows, and then ``posterior_mean``, the
        shrunken effect of ``add_effects``.
        """
        if self._found.results is None:
            raise NotImplementedError(" ".join(self._found.left_out))
        return self._found.results.top.copy()

    @property
    def findings(self) -> pd.DataFrame:
        """What other calls would warn of, with a row for each finding and family.

        After the keys come ``kind``, the name of the warning's class; ``message``; and ``options``,
        a list of the remedies that are arguments, each a dict for ``data.lfdr(**options)``. The
        message says under which assumption each is right, and also has the remedies that need your
        own knowledge. A finding about the whole table has missing keys.
        """
        return findings.table(self._found.cautions, self._found.families)

    @property
    def table(self) -> pd.DataFrame:
        """The summary as text, for LaTeX, Markdown or Excel: the manual has a recipe for each."""
        return self._content.sheets[0].table.copy()

    @property
    def methods(self) -> str:
        """A paragraph on what was run and what was left open, and then its references."""
        content = self._content
        return printable("\n".join([content.methods, "", "References", *content.references]))

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The whole report as one page, which needs no network and no script.

        Parameters
        ----------
        path : str or path, optional
            A file to write it to. If that fails, an older file stays as it was.

        Returns
        -------
        str
            The page, also if it was written.
        """
        text = page.as_page(self._content, self._pictures)
        if path is not None:
            _write_atomically(Path(path).expanduser(), text.encode())
        return text

    @cached_property
    def _pictures(self) -> list[figures.Picture]:
        return figures.draw(self._found)

    def _repr_html_(self) -> str:
        return page.as_fragment(self._content, self._pictures)

    def __repr__(self) -> str:
        return printable(page.as_text(self._content))


def _write_atomically(path: Path, content: bytes) -> None:
    """Write to a temporary file and rename it, so that a failure leaves an older file intact.

    A device or a pipe cannot be replaced in that way, so it is written to directly.
    """
    if path.exists() and not path.is_file():
        path.write_bytes(content)
        return
    path = path.resolve()  # The rename must replace a symbolic link's target, not the link.
    draft = path.with_name(f".{uuid.uuid4().hex}.html")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        error.filename = str(path)
        raise


@public(
    label="The column that names each result in top. By default it is a text index, or else the "
    "first column of distinct text, or else the index; on xarray, the coordinates.",
    p="The column or variable of p-values. By default they are computed from any test statistics "
    "that are passed, or else are the only column with a usual name.",
    confidence="The level of the intervals in the report. Without interval_level=, it is also "
    "that of any interval=.",
)
def report(
    data: Data,
    p: Spec = None,
    *,
    alpha: float = 0.2,
    significance: float = 0.05,
    confidence: float | None = 0.95,
    cluster: Keys = None,
    label: Spec = None,
    **options: Unpack[ReportOptions],
) -> Report:
    """The first call on a new table and the last before a paper: results, cautions and methods.

    It takes the options of ``summary``, and p-values or the test statistics of ``add_p_value``.
    Several families are compared as by ``differences``. Statistics with a sign, or
    ``signed=False``, add the rates of ``replicability``. It gives no warnings and applies no
    remedy: both are in the result.

    Returns
    -------
    Report
        It has ``top``, ``findings``, ``table``, ``methods`` and ``to_html``.

    Examples
    --------
    >>> import pdlfdr
    >>> tests = pdlfdr.simulate.TwoGroups(pi0=0.7).sample(20_000, selection_ratio=3)
    >>> tests.lfdr.report().findings["options"].item()
    [{'selection_ratio': 'auto'}, {'selected_below': 0.05}]
    >>> tests.lfdr.report(selection_ratio="auto").table["Null share"].item()
    '0.69 (0.60–0.76)'
    """
    levels = calls.levels(alpha, significance, 0.95 if confidence is None else confidence)
    report_options = source.readable_twice(options)
    checked(report_options)
    analysis = analyse(data, p, levels, cluster, label, report_options)
    arguments = {"p": p, **report_options, "cluster": cluster, "label": label}
    for name, value in vars(levels).items():
        if value != report.__signature__.parameters[name].default:  # type: ignore[attr-defined]
            arguments[name] = value
    return Report(analysis, cautions.Code.of(data, arguments, analysis))
