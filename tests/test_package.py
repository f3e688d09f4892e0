import ast
import subprocess
import sys
from pathlib import Path

import pytest

import gamemetrics as gm

PACKAGE = Path(gm.__file__).parent
LAYERS = [
    ["numerics", "games"],
    ["core"],
    ["bargaining", "ewa", "hmm", "peer", "qre"],
    ["datasets", "io", "montecarlo"],
]


def test_importing_every_name_loads_no_plotting_library():
    code = "import sys; from gamemetrics import *; print(sorted({'matplotlib', 'arviz', 'dask'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=PACKAGE.parent, text=True).strip() == "[]"


def test_type_checkers_see_the_names_that_load_lazily():
    tree = ast.parse((PACKAGE / "__init__.py").read_text())
    imported = {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert set(dir(gm)) - {"io"} <= imported


def test_imports_point_down():
    level = {name: i for i, names in enumerate(LAYERS) for name in names}
    for file in PACKAGE.glob("*/*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
            if parts[:1] == ["gamemetrics"] and parts[1:2] not in ([], [file.parent.name], ["_version"]):
                assert level[parts[1]] < level[file.parent.name], f"{file} imports {node.module}"


def test_every_kernel_has_a_stub():
    kernels = list(PACKAGE.rglob("*.pyx"))
    assert kernels and all(file.with_suffix(".pyi").exists() for file in kernels)


def test_an_unknown_name():
    with pytest.raises(AttributeError, match="no attribute 'EWA'"):
        gm.EWA  # noqa: B018
