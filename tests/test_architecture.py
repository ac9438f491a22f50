"""The layout that docs/architecture.md describes is the one that the code has."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gkrls_causal

PACKAGE = Path(gkrls_causal.__file__).parent
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
LAYERS = [
    {"annotations", "arrays", "exceptions", "version"},
    {"findings"},
    {"compute"},
    {"inputs"},
    {"kernels", "results"},
    {"engine"},
    {"inference"},
    {"models"},
    {"learners", "balance", "terms"},
    {"crossfit"},
    {"kbal"},
    {"weights"},
    {"analyses"},
    {"designs"},
    {"plots", "storage"},
    {"__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports(tree):
    """The modules of the package that a module imports anywhere, even just for annotations."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gkrls_causal"):
            parts = tuple(node.module.split(".")[1:])
            yield from [parts] if parts in TREES else ((*parts, alias.name) for alias in node.names)


EDGES = [(own, imported) for own, tree in TREES.items() for imported in imports(tree)]


def test_no_import_runs_against_the_layering():
    assert [(a, b) for a, b in EDGES if a[0] != b[0] and HEIGHT[b[0]] >= HEIGHT[a[0]]] == []


@pytest.mark.parametrize("depth", [2, 3])
def test_imports_between_folders_and_between_modules_run_one_way(depth):
    graph = TopologicalSorter()
    for own, imported in EDGES:
        if own[:depth] != imported[:depth]:
            graph.add(own[:depth], imported[:depth])
    assert len(list(graph.static_order())) > len(HEIGHT), "a cycle would have raised an error"


def test_no_folder_has_over_18_files():
    assert [folder for folder, count in Counter(path[:-1] for path in TREES).items() if count > 18] == []


def test_no_text_or_list_is_multiplied_in_place_of_an_if():
    def is_choice(node):
        is_literal = isinstance(node.left, ast.JoinedStr | ast.List | ast.Constant)
        is_number = isinstance(getattr(node.left, "value", None), int | float)
        is_truth = isinstance(node.right, ast.Compare | ast.BoolOp)
        is_truth |= ast.unparse(node.right).startswith(("bool(", "not ", "is_", "has_"))
        return isinstance(node.op, ast.Mult) and is_literal and is_truth and not is_number

    products = [(path, x) for path, tree in TREES.items() for x in ast.walk(tree) if isinstance(x, ast.BinOp)]
    assert [(path, x.lineno) for path, x in products if is_choice(x)] == []


def test_importing_the_package_loads_no_optional_dependency():
    script = "import sys, gkrls_causal, gkrls_causal.plots; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"dask", "distributed", "doubleml", "matplotlib", "polars", "statsmodels"} & set(
        loaded.split()
    )


def test_plots_read_no_private_member_but_their_own():
    def is_private(name):
        return name.startswith("_") and not name.startswith("__")

    found = []
    for path, tree in TREES.items():
        for node in ast.walk(tree) if "plots" in path else ():
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                found += [(path, node.attr)] * is_private(node.attr)
            elif isinstance(node, ast.ImportFrom):
                found += [(path, alias.name) for alias in node.names if is_private(alias.name)]
    assert found == []


def test_nothing_below_a_design_names_the_outcome_or_the_treatment():
    fixed = [
        (path, alias.name)
        for path, tree in TREES.items()
        if path[0] in ("analyses", "balance", "crossfit", "inference", "kbal", "learners", "weights")
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name in ("Y", "D")
    ]
    assert fixed == []


def test_the_folders_of_tests_are_those_of_the_package():
    tested = {path.parent.name for path in Path(__file__).parent.glob("*/test_*.py")}
    assert tested == {path[0] for path in TREES if len(path) > 1} - {"findings"}
