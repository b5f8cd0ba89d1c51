"""Imports point down the layers of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

import pytest

NAME = "pyro_wsgplvm"
PACKAGE = Path(__file__).parents[1] / NAME
LAYERS = [  # from the bottom up
    {
        "arrays",
        "axes",
        "folds",
        "memory",
        "parallel",
        "preprocessing",
        "replicates",
        "temperature",
        "__version__",
    },
    {"signal_prior"},
    {"predict"},
    {"calibration"},
    {"gp"},
    {"model"},
    {"inference"},
    {"estimators"},
    {"baselines", "datasets", "metrics", "selection", "storage", "tables"},
    {"cli", "plots", "report"},
    {"__init__", "__main__"},
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}
# Conveniences that import a higher layer only when they are called.
UPWARD = {
    ("inference", "Posterior.save", "storage"),
    ("estimators", "FittedEstimator.save", "storage"),
    ("estimators", "FittedUnmixer.save", "storage"),
    ("inference", "Comparison.plot", "plots"),
}


class Import(NamedTuple):
    part: str  # the folder or top-level module that imports
    scope: str  # the enclosing class and function, if any
    target: str  # a full dotted name


def imports_in(node, package, part, scope=()):
    if isinstance(node, ast.Import):
        yield from (Import(part, ".".join(scope), alias.name) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        module = resolve_name("." * node.level + (node.module or ""), package)
        yield from (Import(part, ".".join(scope), f"{module}.{alias.name}") for alias in node.names)
    elif isinstance(node, ast.ClassDef | ast.FunctionDef):
        scope = (*scope, node.name)
    for child in ast.iter_child_nodes(node):
        yield from imports_in(child, package, part, scope)


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports_of(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    return imports_in(ast.parse(path.read_text(encoding="utf-8")), package, part_of(path))


def upward(imports):
    """A public name taken from the package itself counts as an import of ``__init__``."""
    found = set()
    for part, scope, target in imports:
        library, inner, *_ = [*target.split("."), ""]
        reached = inner if inner in HEIGHT else "__init__"
        if library == NAME and HEIGHT[reached] > HEIGHT[part]:
            found.add((part, scope, reached))
    return found


@pytest.fixture(scope="module")
def imports():
    return [found for path in PACKAGE.rglob("*.py") for found in imports_of(path)]


def test_every_part_of_the_package_has_a_layer():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(HEIGHT) - {"__version__"}


def test_imports_point_down_but_for_the_listed_ones(imports):
    assert upward(imports) == UPWARD


def test_the_gaussian_process_imports_neither_pyro_nor_pandas(imports):
    targets = [found.target.split(".") for found in imports if found.part == "gp"]
    libraries = {target[0] for target in targets}
    assert "torch" in libraries
    assert not libraries & {"pyro", "pandas"}
    # The helpers below it would bring pandas in.
    assert not {target[1] for target in targets if target[0] == NAME} & {"arrays", "preprocessing"}


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("import pyro_wsgplvm.storage.archive", {("model", "", "storage")}),
        ("from ..inference import fitting", {("model", "", "inference")}),
        ("class A:\n def f(self):\n  from .. import plots", {("model", "A.f", "plots")}),
        ("from pyro_wsgplvm import fit", {("model", "", "__init__")}),
        ("import pyro_wsgplvm as ws", {("model", "", "__init__")}),
        ("from . import data\nfrom ..gp import bound\nimport pyro.plots", set()),
    ],
)
def test_an_upward_import_is_seen_however_it_is_written(source, expected):
    assert upward(imports_in(ast.parse(source), f"{NAME}.model", "model")) == expected
