"""A number that the statistics rest on says what it is and where it comes from."""

import ast
from pathlib import Path

import pytest

import pdlfdr

FILES = sorted((Path(pdlfdr.__file__).parent / "stats").rglob("*.py"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_each_named_number_has_a_comment(file):
    text = file.read_text(encoding="utf-8")
    lines, bare = text.splitlines(), []
    for node in ast.parse(text).body:
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant | ast.Tuple):
            near = lines[max(node.lineno - 3, 0) : node.lineno]
            bare += [] if any("# " in line for line in near) else [ast.unparse(node)]
    assert not bare
