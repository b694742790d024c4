"""Print pip requirements that pin each dependency at the lowest version pyproject.toml declares."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["cftime"] + extras["dask"] + extras["examples"]:
    print(requirement.replace(">=", "=="))
# Of the same age: later ones refuse NumPy 1, or warn about how matplotlib 3.8 calls them.
print("pyarrow==16.*", "pyparsing<3.3", sep="\n")
print("hypothesis", "pytest", "pytest-xdist", "statsmodels", sep="\n")
print("jinja2", "tabulate", "xlsxwriter", sep="\n")
