"""Do the tests notice an error? Put a seeded sample of errors into the package, and count.

Each of cosmic-ray's mutations goes into a temporary copy of the package. The tests that cover its
line then run, nearest and quickest first, until one fails or the time is spent. Pinned outputs,
doctests and the documentation's printed outputs are left out: they notice any change, right or
wrong. The calls of ``pinned.py`` only tell whether a survivor changes a result. Read the other
survivors, since those calls do not reach every case.

``--survivors`` goes on from the last run, with the tests that each survivor has not yet passed.
What is recorded is kept in build/mutation. It needs ``fork``, and so does not run on Windows.
"""

import argparse
import ast
import hashlib
import importlib
import multiprocessing
import os
import pickle
import random
import re
import shutil
import sys
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.util import cache_from_source
from pathlib import Path
from typing import NamedTuple

import coverage
import numpy as np
import pytest
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.operators.provider import OperatorProvider

ROOT = Path(__file__).parents[2]
KEPT = ROOT / "build" / "mutation"
# Every folder that decides a number or a sentence. The plots draw what these have computed.
FOLDERS = ("api", "calibrator", "containers", "distributed", "engine", "inputs", "stats", "writeup")
MUTATED = tuple(f"pdlfdr/{name}" for name in FOLDERS)
# Of those, this file decides only the sizes and positions in pictures.
DRAWING = "figures.py"
COPIED = ("pdlfdr", "tests", "docs", "examples", "pyproject.toml", "README.md")
# Imported once, before the processes fork.
PRELOADED = (
    "dask.dataframe",
    "hypothesis",
    "matplotlib.pyplot",
    "scipy.stats",
    "statsmodels.api",
    "xarray",
)
# An operator gives way only to one of its kind. `x << y` for `x + y` would fail in any test.
OPERATORS = re.compile(
    r"ReplaceBinaryOperator_(Add|Sub|Mul|Div|FloorDiv|Mod|Pow)_(Add|Sub|Mul|Div)"
    r"|ReplaceBinaryOperator_Bit(And|Or|Xor)_Bit(And|Or)"
    r"|ReplaceComparisonOperator_(Eq|NotEq|LtE?|GtE?)_(Eq|NotEq|LtE?|GtE?)"
    r"|ReplaceComparisonOperator_(Is_IsNot|IsNot_Is)"
    r"|ReplaceUnaryOperator_Delete_(USub|Not|Invert)"
    r"|Replace(True|False|And|Or|Break|Continue)With\w+|AddNot|NumberReplacer|ZeroIterationForLoop"
)
# This compares with the outputs of earlier versions, and so is a pin without the marker.
STORED = "test_every_stored_version_opens_whole"
# A result has changed if it moves by more than this share.
TOLERANCE = 1e-3


class Run(NamedTuple):
    """A test, or a call of pinned.py, on the package as it is."""

    seconds: float
    lines: dict[str, set[int]]  # by file
    result: object = None


@dataclass
class Mutant:
    file: str
    line: int
    operator: str
    occurrence: int
    passed: set[str] = field(default_factory=set)
    caught_by: str | None = None
    failure: str = ""
    changes: str | None = None  # the call whose result it changes; "" if none was found

    @property
    def original(self):
        return (ROOT / self.file).read_text(encoding="utf-8")

    @property
    def code(self):
        return mutate_code(self.original, OperatorProvider()[self.operator](), self.occurrence)

    def __str__(self):
        pairs = zip(self.original.splitlines(), self.code.splitlines(), strict=False)
        old, new = next((old, new) for old, new in pairs if old != new)
        return f"{self.file}:{self.line}\n    - {old.strip()}\n    + {new.strip()}"


# The sample


def is_computation(node):
    """Whether a node lies outside annotations, assertions and the text of errors."""
    if node.type == "if_stmt" and "TYPE_CHECKING" in node.children[1].get_code():
        return False
    while (parent := node.parent) is not None:
        if node.type in ("raise_stmt", "assert_stmt", "tfpdef"):
            return False
        if parent.type == "annassign" and node is parent.children[1]:
            return False
        if parent.type == "funcdef" and node is parent.annotation:
            return False
        node = parent
    return True


def sources():
    paths = (path for folder in MUTATED for path in (ROOT / folder).rglob("*.py"))
    return sorted(path for path in paths if path.name != DRAWING)


def draw(count, seed):
    """One mutant at each of so many places, so that a place with many counts no more."""
    provider = OperatorProvider()
    operators = {name: provider[name]() for name in sorted(provider) if OPERATORS.fullmatch(name)}
    places = []
    for path in sources():
        file = path.relative_to(ROOT).as_posix()
        seen = Counter()
        for node in ast_nodes(get_ast(path.read_text(encoding="utf-8"))):
            here = []
            for name, operator in operators.items():
                for (line, _), _ in operator.mutation_positions(node):
                    here.append(Mutant(file, line, name, seen[name]))
                    seen[name] += 1
            if here and is_computation(node):
                places.append(here)
    rng = random.Random(seed)
    return [rng.choice(place) for place in rng.sample(places, count)]


# Work in the copy


@contextmanager
def copy_of_the_project():
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder).resolve()
        for name in COPIED:
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, copy / name)
        yield copy


@contextmanager
def applied(copy, file, code):
    def write(text):
        (copy / file).write_text(text, encoding="utf-8")
        # Bytecode is matched by size and whole seconds, which a mutant can share.
        Path(cache_from_source(copy / file)).unlink(missing_ok=True)

    original = (copy / file).read_text(encoding="utf-8")
    write(code)
    try:
        yield
    finally:
        write(original)


def in_copy(copy, limit, function, *arguments):
    """What a function gives in a process that imports the copy; None if it dies or overruns."""

    def work():
        os.chdir(copy)
        sys.path.insert(0, str(copy))
        os.environ.update(PYTHONPATH=str(copy), PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
        with open(KEPT / "log", "w") as log:
            os.dup2(log.fileno(), 1)
            os.dup2(log.fileno(), 2)
        assert Path(importlib.util.find_spec("pdlfdr").origin).is_relative_to(copy)
        sender.send(function(*arguments))

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    except EOFError:
        return None
    finally:
        process.kill()
        process.join()


class Session:
    """A pytest plugin that runs the named tests in their order, and notes how they end."""

    def __init__(self, names=None, tracer=None):
        self.names = names
        self.tracer = tracer
        self.seconds = Counter()
        self.failures = {}

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        found = {item.nodeid: item for item in items if not item.get_closest_marker("pinned")}
        items[:] = [found[name] for name in self.names or found if name in found]

    def pytest_runtest_logstart(self, nodeid):
        if self.tracer is not None:
            self.tracer.switch_context(nodeid)

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration

    def pytest_exception_interact(self, node, call):
        where = call.excinfo.traceback.filter(lambda entry: "/tests/" in str(entry.path))
        statement = str(where[-1].statement).strip() if where else ""
        self.failures[node.nodeid] = f"{call.excinfo.typename}: {statement}"

    def run(self, files, *options):
        status = pytest.main([*files, "--tb=line", "--assert=plain", *options], plugins=[self])
        if status and not self.failures and status != pytest.ExitCode.NO_TESTS_COLLECTED:
            self.failures["the start of pytest"] = status.name


def first_failure(names):
    """The first test that fails and its statement, or an empty tuple."""
    session = Session(names)
    session.run(dict.fromkeys(name.partition("::")[0] for name in names), "-x")
    return next(iter(session.failures.items()), ())


def outcome(name):
    """The numbers that a call of pinned.py gives, and its warnings."""
    result, said = importlib.import_module("tests.benchmarks.pinned").run(name)
    numbers = result.select_dtypes(["number", "bool"]).astype(float).to_numpy()
    return numbers, sorted(map(repr, said))


def first_change(expected):
    """The first call that gives other numbers or warnings than those expected, or ""."""
    for name, (numbers, said) in expected.items():
        try:
            now, says = outcome(name)
            np.testing.assert_allclose(now, numbers, rtol=TOLERANCE, atol=1e-12)
            assert says == said
        except Exception:
            return name
    return ""


# What covers each line


def new_tracer():
    return coverage.Coverage(data_file=None, include=[f"{folder}/*" for folder in MUTATED])


def lines_by_context(tracer):
    data = tracer.get_data()
    lines = defaultdict(lambda: defaultdict(set))
    for path in data.measured_files():
        file = Path(path).relative_to(Path.cwd()).as_posix()
        for line, contexts in data.contexts_by_lineno(path).items():
            for context in contexts:
                lines[context][file].add(line)
    return lines


def record_tests(files):
    tracer = new_tracer()
    session = Session(tracer=tracer)
    with tracer.collect():
        session.run(files)
    if session.failures:
        sys.exit(f"These fail without a mutation: {session.failures}")
    lines = lines_by_context(tracer)
    return {name: Run(seconds, dict(lines[name])) for name, seconds in session.seconds.items()}


def record_calls():
    tracer = new_tracer()
    calls = importlib.import_module("tests.benchmarks.pinned").CALLS
    timed = {}
    with tracer.collect():
        for name in calls:
            tracer.switch_context(name)
            start = time.perf_counter()
            result = outcome(name)
            timed[name] = time.perf_counter() - start, result
    lines = lines_by_context(tracer)
    return {name: Run(took, dict(lines[name]), result) for name, (took, result) in timed.items()}


def digest(*paths):
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def load(name, default):
    """What was kept under a name, unless the package has changed since."""
    if not (KEPT / name).exists():
        return default
    version, value = pickle.loads((KEPT / name).read_bytes())
    return value if version == digest(*sorted(ROOT.glob("pdlfdr/**/*.py"))) else default


def keep(name, value):
    version = digest(*sorted(ROOT.glob("pdlfdr/**/*.py")))
    (KEPT / name).write_bytes(pickle.dumps((version, value)))


def files_of_tests(root):
    paths = sorted(set(root.glob("tests/**/test_*.py")) - {root / "tests" / "test_docs.py"})
    return {path.relative_to(root).as_posix(): digest(path) for path in paths}


def recorded(copy):
    """The runs of the tests and of the calls, and the files of tests that are new or changed."""

    def record(function, *arguments):
        if (runs := in_copy(copy, None, function, *arguments)) is None:
            sys.exit(f"The recording failed. See {KEPT / 'log'}")
        return runs

    files = files_of_tests(copy)
    before, tests = load("tests", ({}, {}))
    new = tuple(file for file in files if files[file] != before.get(file))
    same = files.keys() - set(new)
    tests = {name: run for name, run in tests.items() if name.partition("::")[0] in same}
    tests |= record(record_tests, new) if new else {}
    keep("tests", (files, tests))
    if (calls := load("calls", None)) is None:
        keep("calls", calls := record(record_calls))
    return tests, calls, new


def lines_of(mutant):
    """The lines whose running shows that a test depends on the mutant."""

    def span(node):
        return set(range(node.lineno, node.end_lineno + 1))

    nodes = list(ast.walk(ast.parse(mutant.original)))
    around = [node for node in nodes if isinstance(node, ast.stmt) and mutant.line in span(node)]
    whole_file = set(range(len(mutant.original.splitlines()) + 1))
    if functions := [node for node in around if isinstance(node, ast.FunctionDef)]:
        # A cached function runs only in the first test that needs it.
        decorators = " ".join(map(ast.unparse, functions[0].decorator_list))
        return whole_file if re.search(r"cache\b", decorators) else span(around[-1])
    # A constant is set on import, so take the lines that read it, or else the whole file.
    names = [node for node in nodes if isinstance(node, ast.Name)]
    own = {n.id for n in names if n.lineno == mutant.line and isinstance(n.ctx, ast.Store)}
    readers = {n.lineno for n in names if n.id in own and isinstance(n.ctx, ast.Load)}
    return readers or whole_file


def covering(mutant, runs, seconds, skip=()):
    """The runs that reach the mutant and fit into the time, the most promising first."""
    lines = lines_of(mutant)
    if all(lines.isdisjoint(run.lines.get(mutant.file, ())) for run in runs.values()):
        # The line may run on import, as in a function that computes a constant.
        lines = set(range(len(mutant.original.splitlines()) + 1))
    words = Path(mutant.file).with_suffix("").parts[1:]
    repeats = Counter()
    cost = {}
    for name, run in runs.items():
        if name in skip or STORED in name:
            continue
        if not lines.isdisjoint(run.lines.get(mutant.file, ())):
            # Further cases of one test, or of one pinned operation, are ever less likely to tell.
            repeats[kind := re.split(r"\[|: ", name)[0]] += 1
            nearness = 4 ** sum(word in kind for word in words)
            cost[name] = (run.seconds + 0.05) * repeats[kind] / nearness
    chosen = []
    for name in sorted(cost, key=cost.get):
        if runs[name].seconds <= seconds or not chosen:
            chosen.append(name)
            seconds -= runs[name].seconds
    return chosen


# The trial


def try_out(mutant, copy, tests, calls, seconds):
    limit = 30 + 5 * seconds
    with applied(copy, mutant.file, mutant.code):
        if names := covering(mutant, tests, seconds, mutant.passed):
            failure = in_copy(copy, limit, first_failure, names)
            if failure != ():
                mutant.caught_by, mutant.failure = failure or ("the time limit, or a crash", "")
                return
            mutant.passed.update(names)
        if mutant.changes is None:
            expected = {name: calls[name].result for name in covering(mutant, calls, seconds / 2)}
            changes = in_copy(copy, limit, first_change, expected)
            mutant.changes = "the time limit, or a crash" if changes is None else changes


def verdict(mutant):
    if mutant.caught_by:
        return f"caught by {mutant.caught_by}\n    {mutant.failure}"
    effect = f'changes "{mutant.changes}"' if mutant.changes else "changes no call that was tried"
    return f"SURVIVES {len(mutant.passed)} tests, and {effect}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--seconds", type=float, default=20, help="of tests for each mutant")
    parser.add_argument(
        "--survivors",
        type=int,
        nargs="*",
        metavar="NUMBER",
        help="try the last run's survivors again: all, or those with these numbers",
    )
    options = parser.parse_args()
    KEPT.mkdir(parents=True, exist_ok=True)
    sample = f"mutants-{options.seed}-{options.count}"
    if options.survivors is None:
        mutants = draw(options.count, options.seed)
    elif (mutants := load(sample, None)) is None:
        parser.error("this sample has not been run since the package last changed")
    for name in PRELOADED:
        importlib.import_module(name)

    with copy_of_the_project() as copy:
        tests, calls, new = recorded(copy)
        for mutant in mutants:
            mutant.passed = {name for name in mutant.passed if not name.startswith(new)}
        catchers = set()
        for number, mutant in enumerate(mutants):
            if mutant.caught_by or (options.survivors and number not in options.survivors):
                continue
            try_out(mutant, copy, tests, calls, options.seconds)
            catchers |= {mutant.caught_by} & tests.keys()
            keep(sample, mutants)
            print(f"{number}. {mutant}\n    {verdict(mutant)}", flush=True)
        if catchers and (failure := in_copy(copy, None, first_failure, sorted(catchers))) != ():
            sys.exit(f"The count is void, since a test fails without a mutation: {failure}")

    caught = sum(bool(one.caught_by) for one in mutants)
    missed = [i for i, one in enumerate(mutants) if one.changes and not one.caught_by]
    to_read = [i for i, one in enumerate(mutants) if not one.changes and not one.caught_by]
    print(f"\nCaught: {caught} of {len(mutants)}")
    print(f"Survivors that change a result: {missed}\nOther survivors, to be read: {to_read}")
    least, most = caught / len(mutants), caught / max(caught + len(missed), 1)
    print(f"Of those that change a result: {least:.0%} to {most:.0%}, as the reading turns out")


if __name__ == "__main__":
    main()
