"""Imports point one way, are declared, and are light."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

# No part may reach one in a row above its own, not even through a helper that has no row.
LAYERS = [
    {"cli"},
    {"loop"},
    {"reduction"},
    {"pipeline"},
    {"result", "comparison"},
    {"files", "plots", "analysis"},
    {"sources"},
    {"optimize"},
    {"rational"},
    {"lti"},
    {"common"},
    {"exceptions"},
]
HEAVY = {
    "dask",
    "distributed",
    "h5netcdf",
    "h5py",
    "openpyxl",
    "pooch",
    "pymor",
    "pyuff",
    "skrf",
    "tqdm",
}
DISTRIBUTIONS = {"skrf": "scikit-rf"}


def sources(package):
    return sorted((ROOT / package).rglob("*.py"))


def imports(path):
    """The dotted name of everything that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def libraries(package):
    names = {name.partition(".")[0] for path in sources(package) for name in imports(path)}
    return names - sys.stdlib_module_names - {package}


def part_of(path):
    return path.relative_to(ROOT / "mor_fit").parts[0].removesuffix(".py")


def dependencies():
    """For each module and subpackage of mor_fit, the others that it imports."""
    graph = {part_of(path): set() for path in sources("mor_fit")}
    for path in sources("mor_fit"):
        for name in imports(path):
            package, target, *_ = f"{name}.".split(".")
            if package == "mor_fit":
                graph[part_of(path)] |= {target if target in graph else "__init__"} - {
                    part_of(path)
                }
    return graph


def test_imports_point_one_way():
    graph, reached = dependencies(), {}
    for part in graphlib.TopologicalSorter(graph).static_order():  # raises on a cycle
        reached[part] = graph[part].union(*(reached[target] for target in graph[part]))
    above = set()
    for layer in LAYERS:
        for part in layer:
            assert not reached[part] & above, f"{part} imports from above itself"
        above |= layer


def test_rational_needs_only_numpy_and_scipy():
    assert libraries("mor_fit/rational") <= {"mor_fit", "numpy", "scipy"}


@pytest.mark.parametrize(
    ("package", "others"),
    [("mor_fit", {"dask"}), ("benchmarks_slicot", {"ctrlsys", "mor_fit", "pymor"})],
)
def test_every_imported_library_is_a_dependency(package, others):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]}
    assert {DISTRIBUTIONS.get(name, name) for name in libraries(package)} - declared <= others


def test_importing_mor_fit_loads_nothing_heavy():
    script = (
        "import sys, control, xarray; before = set(sys.modules); from mor_fit import *; "
        "print(*set(sys.modules) - before)"
    )
    added = subprocess.check_output([sys.executable, "-c", script], text=True, cwd=ROOT).split()
    assert "mor_fit.reduction" in added
    assert not {name.partition(".")[0] for name in added} & {*HEAVY, "benchmarks_slicot"}
    assert "scipy.io" not in added
