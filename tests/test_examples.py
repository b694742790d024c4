"""Each example runs as a user would run it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def run(script, *arguments, saves, **environment):
        done = subprocess.run(
            [sys.executable, EXAMPLES / script, *arguments],
            cwd=tmp_path,
            env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1", **environment},
            capture_output=True,
            encoding="utf-8",
        )
        assert done.returncode == 0, done.stderr
        assert "Warning" not in done.stderr
        for name in saves:
            assert imread(tmp_path / f"{name}.png").std() > 0.05
        return done.stdout

    return run


@pytest.mark.slow
def test_quickstart(run, tmp_path):
    printed = run("quickstart.py", saves=[])
    assert 'selection_ratio="auto"' in (tmp_path / "report.html").read_text(encoding="utf-8")
    stated, real = re.search(r"is (0\.\d+), and the real one (0\.\d+)", printed).groups()
    # The real share is a count among about 1,100 discoveries. This is two standard errors.
    error = (float(stated) * (1 - float(stated)) / 1100) ** 0.5
    assert float(stated) == pytest.approx(float(real), abs=2 * error)


@pytest.mark.slow
def test_field_map(run):
    assert "n_discoveries" in run("field_map.py", saves=["field_map"])


@pytest.mark.slow
def test_paper_simulation(run):
    printed = run("paper_simulation.py", "--quick", saves=["paper_simulation"])
    assert "0.02961" in printed
    assert float(re.findall(r"Largest difference: (\S+)", printed)[-1]) < 0.25


@pytest.mark.slow
def test_paper_real_data(run, real_data):
    saves = [f"real_data_{name}" for name in ("pooled", "selection", "fields", "journals")]
    printed = run("paper_real_data.py", saves=saves, PDLFDR_DATA=str(real_data))
    assert "1065 p-values in [.04, .05] and 519 in" in printed
    assert printed.count("replication_rate") == 3


@pytest.mark.slow
def test_the_notebook(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(EXAMPLES / "explore.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    plots = sum(".plot." in cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert sum("image/png" in output.get("data", {}) for output in outputs) == plots > 0
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
