import ast
import subprocess
import sys
from pathlib import Path

import gkrls_causal

PACKAGE = Path(gkrls_causal.__file__).parent
LAYERS = [
    {"arrays", "exceptions"},
    {"compute"},
    {"inputs"},
    {"kernels", "results"},
    {"engine"},
    {"models", "balancing"},
    {"causal", "terms"},
    {"plots"},
    {"__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("gkrls_causal"):
            yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


def test_no_import_runs_against_the_layering():
    upward = [
        (str(path), imported)
        for path in PACKAGE.rglob("*.py")
        for own in [Path(path.relative_to(PACKAGE).parts[0]).stem]
        for imported in imported_parts(path)
        if imported != own and HEIGHT[imported] >= HEIGHT[own]
    ]
    assert upward == []


def test_every_private_attribute_that_is_used_is_our_own():
    nodes = [node for path in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    used = {x.attr for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Load)}
    for node in (x for x in nodes if isinstance(x, ast.ImportFrom)):
        used |= {*node.module.split("."), *(alias.name for alias in node.names)}
    ours = {x.name for x in nodes if isinstance(x, ast.FunctionDef | ast.ClassDef)}
    ours |= {x.attr for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)}
    ours |= {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
    pythons = {"_asdict", "_fields", "_getframe", "_make", "_replace"}
    assert {name for name in used if name[0] == "_" and name[1:2] != "_"} - ours - pythons == set()


def test_importing_the_package_loads_no_optional_dependency():
    script = "import sys, gkrls_causal, gkrls_causal.plots; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"dask", "distributed", "doubleml", "matplotlib", "polars", "statsmodels"} & set(
        loaded.split()
    )
