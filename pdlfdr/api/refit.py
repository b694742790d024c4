"""Every call fits anew. Say so where a table holds the results of another fit."""

from __future__ import annotations

from collections.abc import Mapping

from pdlfdr.advice import Advice, Remedy
from pdlfdr.aliases import Data, Spec
from pdlfdr.api.calls import begin
from pdlfdr.api.options import GROUPS
from pdlfdr.engine.call import Request
from pdlfdr.messages import RefitWarning, WarningCollector, warn

# With a score of the user's own, no fit is described.
_DECIDING = {*GROUPS["FitOptions"], "score"} - {"errors"}
_ADVICE = Advice(
    "The column 'local_fdr' came from another fit, with other options or other rows.",
    "This call fits the data anew, as one family, and does not describe that column.",
    (Remedy(action="say the options once, as in data.lfdr(by=...), and make each call on that"),),
)


def check(data: Data, p: Spec, options: Mapping[str, object]) -> None:
    """For a table or plot. A call with any fitting option has said which fit it means."""
    has_column = "local_fdr" in getattr(data, "columns", getattr(data, "data_vars", ()))
    if not has_column or _DECIDING & options.keys():
        return
    differs = ValueError(str(_ADVICE))
    try:
        with WarningCollector(silent=True):
            backend, call = begin(data, p, {"errors": "coerce"})
            new = backend.columns(call, Request(("local_fdr",)))["local_fdr"]
            same = call.table.checked_against(
                new, call.table.named("local_fdr", "p"), 1e-6, differs
            )
            if hasattr(same, "compute"):
                same.sum().compute()
    except ValueError as error:  # any other is the call's own to raise
        if error.args == differs.args:
            warn(RefitWarning, _ADVICE)
