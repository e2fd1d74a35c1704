"""Imports point down the layers and never in a circle, and ``import xcd`` stays light."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import xcd

PACKAGE = Path(xcd.__file__).parent
LAYERS = (
    ("__init__", "__main__", "accessor", "cli", "simulate"),
    ("series",),
    ("methods",),
    ("prepare", "features", "compare", "segment", "classify", "assess"),
    ("opening",),
    ("products",),
    ("io",),
    ("raster",),
    ("stats",),
    ("stitch",),
    ("engine",),
    ("kernels",),
    ("errors", "limits", "version"),
)
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def source_of(module):
    """The file of a module of xcd, or None if there is no such module."""
    path = PACKAGE.parent.joinpath(*module.split("."))
    candidates = (path.with_suffix(".py"), path / "__init__.py")
    return next((file for file in candidates if file.is_file() and PACKAGE in file.parents), None)


def imported_files(statements):
    """The files of xcd that some statements import."""
    files = set()
    for statement in statements:
        if isinstance(statement, ast.Import):
            files |= {source_of(alias.name) for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                files.add(source_of(f"{statement.module}.{alias.name}") or source_of(statement.module))
    return files - {None}


def depth_of(file):
    return DEPTH[file.relative_to(PACKAGE).parts[0].removesuffix(".py")]


def test_no_import_points_up():
    upward = []
    for file in PACKAGE.rglob("*.py"):
        for imported in imported_files(ast.walk(ast.parse(file.read_text()))):
            if depth_of(imported) < depth_of(file):
                upward.append(f"{file.relative_to(PACKAGE)} imports {imported.relative_to(PACKAGE)}")
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    imports = {file: imported_files(ast.parse(file.read_text()).body) for file in PACKAGE.rglob("*.py")}
    assert set(TopologicalSorter(imports).static_order()) == set(imports)


def test_importing_xcd_loads_nothing_heavy():
    script = "import sys, xcd; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "xcd.accessor" in loaded
    assert loaded & {"torch", "matplotlib", "geopandas", "numba", "sklearn", "rasterio", "distributed"} == set()
