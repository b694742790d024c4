"""This module defines the warnings, and the wording that errors share."""

from __future__ import annotations

import importlib
import math
import re
import sys
import threading
import time
import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from importlib.util import find_spec
from itertools import islice
from types import FrameType, ModuleType
from typing import Any, TypeAlias, TypeVar

from pdlfdr.advice import Advice, Remedy

T = TypeVar("T")
_LONG_WAIT = 2.0  # A progress bar appears after this many seconds.
MOST_LISTED = 5
MOST_ROWS = 10_000_000
_PLAIN_SIGNS = str.maketrans(
    {"π": "pi", "≤": "<=", "–": "-", "−": "-", "×": "x", "š": "s", "Š": "S", "á": "a"}
)
# This sentence goes with every estimate that is made from the significant results alone.
CAUTIOUS_ASSUMPTION = "Its local FDR of 100% at the cut-off is an assumption, not a finding."
IN_ONE_PIECE = "(The rows and counts are those of one partition.)"


class LfdrWarning(UserWarning):
    """The numbers were computed, but something about the input may make them wrong."""

    _remedies: tuple[Remedy, ...] = ()


class TailWarning(LfdrWarning):
    """The upper tail is empty or thin, or there are hardly any nulls: the list was filtered."""


class NullShareWarning(LfdrWarning):
    """pi0 could not be estimated, and is set to 1."""


class HeapWarning(LfdrWarning):
    """Many tests share one p-value, as placeholders do."""


class ZeroWarning(LfdrWarning):
    """There are zeros among rounded or permutation p-values."""


class StepWarning(LfdrWarning):
    """Results are more common once they pass a threshold of significance: they were selected."""


class NullWarning(LfdrWarning):
    """The statistics do not suit the null distribution that was asked for."""


class DependenceWarning(LfdrWarning):
    """Neighbouring cells of a field have correlated noise."""


class LoadWarning(LfdrWarning):
    """A Dask-backed array had to be loaded whole."""


class GuessworkWarning(LfdrWarning):
    """Many tests are known only as "ns" or "> x"."""


class CoercedWarning(LfdrWarning):
    """Entries that could not be used count as missing."""


class MissingKeyWarning(LfdrWarning):
    """Rows without a group get missing results."""


class SmallFamilyWarning(LfdrWarning):
    """A family has too few tests for what was asked."""


class ScoreWarning(LfdrWarning):
    """A score may not be what was meant, or cannot be judged as it is."""


class DiscreteWarning(LfdrWarning):
    """The p-values are heavily tied, as those of discrete tests are."""


class InputWarning(LfdrWarning):
    """A column may not hold what it is taken for: adjusted p-values, say, or ratios."""


class RefitWarning(LfdrWarning):
    """A table or plot fits anew, and so does not describe the data's column local_fdr."""


class CovariateWarning(LfdrWarning):
    """A covariate is constant or depends on the result, or there are too many of them."""


class ArgumentWarning(LfdrWarning):
    """An argument has no effect beside the others, or leaves a column out of date."""


class LabelWarning(LfdrWarning):
    """Labels that differ only by spaces or case make separate families."""


# A finding is something doubtful that a check has seen. Its kind is the class of its warning, or
# None if the finding is too mild for a warning and is only recorded.
Kind: TypeAlias = type[LfdrWarning] | None
# Findings are recorded under their kind and their topic.
Recorded: TypeAlias = dict[tuple[Kind, Hashable], tuple[Advice | str, ...]]

_current: ContextVar[WarningCollector | None] = ContextVar("collector", default=None)


class WarningCollector:
    """This context manager collects findings, and gives one warning for each class when it ends.

    Nested collectors pass their findings to the outermost collector. A silent collector only
    records findings, so that a Dask task can return them to the code that gives the warnings.
    """

    def __init__(self, *, silent: bool = False) -> None:
        self.silent = silent
        self.seen: Recorded = {}

    def __enter__(self) -> Recorded:
        outer = _current.get()
        self._token = _current.set(self if self.silent or outer is None else outer)
        return self.seen

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        _current.reset(self._token)
        if self.silent or not self.seen or (error and not issubclass(error, Exception)):
            return
        by_kind: dict[Kind, list[Advice | str]] = {}
        for (kind, _topic), findings in self.seen.items():
            by_kind.setdefault(kind, []).extend(findings)
        for kind, of_kind in by_kind.items():
            _give(kind, of_kind)


def warn(kind: Kind, *findings: Advice | str, topic: Hashable = None) -> None:
    """Record findings in the current collector, or warn at once if there is no collector.

    A collector keeps only the first findings on each topic, so that a warning is not repeated.
    Findings on different topics are all kept. By default the topic is the text of the first
    finding, without its numbers.
    """
    if (collector := _current.get()) is None:
        return _give(kind, findings)
    if topic is None:
        topic = re.sub(r"[\d.,]+", "", str(findings[0]))
    collector.seen.setdefault((kind, topic), findings)


def warn_all(recorded: Recorded) -> None:
    """Give the warnings that a silent collector recorded."""
    with WarningCollector():
        for (kind, topic), findings in recorded.items():
            warn(kind, *findings, topic=topic)


def _give(kind: Kind, findings: Sequence[Advice | str]) -> None:
    """Give one warning for the findings, attributed to the line of the user's code."""
    if kind is None:
        return
    message = " ".join(map(str, findings))
    workers = sys.modules.get("distributed.worker")
    if workers and hasattr(workers.thread_state, "key"):
        workers.warn(message, kind)  # An ordinary warning would reach only the worker's log.
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    # pandas and xarray are passed over too, since their ``pipe`` stands between us and the caller.
    while frame and _package(frame) in ("pdlfdr", "pandas", "xarray"):
        frame = frame.f_back
        level = level + 1
    warning = kind(message)
    warning._remedies = tuple(
        remedy for finding in findings if isinstance(finding, Advice) for remedy in finding.remedies
    )
    warnings.warn(warning, stacklevel=level)


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def show(value: Any) -> str:
    """Return a ``repr`` of at most 80 characters, in which a NumPy scalar looks like Python's."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if type(value).__module__ == "numpy" and value.ndim == 0 and value.dtype.kind not in "mM":
        value = value.item()
    text = repr(value[:100] if isinstance(value, str) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(items: Iterable[object], total: int, max_listed: int = MOST_LISTED) -> str:
    """Return up to ``max_listed`` items as text, and say how many of ``total`` are left out."""
    text = ", ".join(show(item) for item in islice(items, max_listed)) or "none"
    return text + (f" and {total - max_listed:,} more" if total > max_listed else "")


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the extra pdlfdr[{extra}]. "
            f'In a checkout of pdlfdr, run: pip install ".[{extra}]"'
        ) from error


def with_progress(steps: Collection[T], name: str) -> Iterator[T]:
    """Yield the steps, with a progress bar once they take long.

    The bar needs tqdm, and appears only in a terminal or a notebook.
    """
    start = time.monotonic()
    remaining = iter(steps)
    for n_done, step in enumerate(remaining, 1):
        yield step
        if time.monotonic() - start > _LONG_WAIT and _can_show_progress():
            # tqdm's own lock comes from multiprocessing, and would fix that module's start method.
            bar: Any = type("Bar", (importlib.import_module("tqdm").tqdm,), {"monitor_interval": 0})
            bar.set_lock(threading.RLock())
            yield from bar(remaining, desc=name, total=len(steps), initial=n_done, leave=False)


def _can_show_progress() -> bool:
    is_watched = "ipykernel" in type(sys.stderr).__module__ or bool(
        sys.stderr and sys.stderr.isatty()
    )
    is_main = threading.current_thread() is threading.main_thread()
    return is_watched and is_main and find_spec("tqdm") is not None


def check_size(rows: float, tests: float, what: str, remedy: str) -> None:
    """Refuse a result that is out of all proportion to its data, before it is built."""
    if rows > max(MOST_ROWS, 10 * tests):
        raise ValueError(
            f"{what} would have {rows:,.0f} rows. The limit is {MOST_ROWS:,}, or ten for each "
            f"test if that is more. {remedy}"
        )


def printable(text: str) -> str:
    """Return the text in a form that standard output can encode.

    Some outputs, such as pipes on Windows, lack symbols such as π. These get ASCII spellings.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.encode(encoding, "replace").decode(encoding) != text:
        text = text.translate(_PLAIN_SIGNS)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def with_digits(value: float, lower: float, upper: float) -> list[str]:
    """Format an estimate and its bounds, rounded at the second digit of the interval's width.

    A bound near 0 or 1 gets up to three more digits, to show on which side of that value it lies.
    """
    width = upper - lower
    if not 1e-6 < width < 1e6:
        return [f"{number:.3g}" for number in (value, lower, upper)]
    decimals = max(1 - math.floor(math.log10(width)), 0)
    for _ in range(3):
        if any(round(end, decimals) in (0, 1) for end in (lower, upper) if end not in (0, 1)):
            decimals += 1
    return [f"{round(x, decimals) + 0.0:,.{decimals}f}" for x in (value, lower, upper)]
