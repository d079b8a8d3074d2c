import ast
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import opfrelax as opf

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "opfrelax"
# A layer may import the ones before it, and those on its own line.
LAYERS = [
    "errors _arrays _words",
    "network",
    "circuit",
    "result",
    "powerflow",
    "io cases",
    "problem",
    "transforms",
    "ranges",
    "lifting",
    "bounds",
    "local",
    "gradient",
    "relaxations",
    "solving",
    "modelling",
    "discrete",
    "api",
    "exactness scheduling studies",
    "plot",
    "cli __main__ __init__",
]
RANK = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()}
DISPLAY_HOOK = "_repr_html_"  # notebooks look for it on the object, and it must reach `plot`


def imports(node):
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import):
            yield from (alias.name for alias in child.names)
        elif isinstance(child, ast.ImportFrom):
            yield from (f"{child.module}.{alias.name}" for alias in child.names)
        elif getattr(child, "name", None) != DISPLAY_HOOK:
            yield from imports(child)


def modules():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(PACKAGE).as_posix(), layer, name.split(".")


def test_imports_run_one_way():
    upward = [
        (path, ".".join(name))
        for path, layer, name in modules()
        if name[0] == "opfrelax" and RANK[name[1] if len(name) > 1 else "__init__"] > RANK[layer]
    ]
    assert upward == []


def test_cvxpy_is_not_known_below_the_relaxations():
    users = {layer for _, layer, name in modules() if name[0] == "cvxpy"}
    assert min(RANK[layer] for layer in users) == RANK["relaxations"]


@pytest.mark.parametrize("name", opf.__all__)
def test_each_public_name_loads_and_is_documented(name):
    assert getattr(opf, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


def test_type_checkers_see_the_same_public_names():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8"))
    names = [a.asname for node in stub.body if isinstance(node, ast.ImportFrom) for a in node.names]
    assert sorted(names) == opf.__all__


def test_the_wheel_solves_a_bundled_feeder_outside_the_checkout(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(PACKAGE, source / "opfrelax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel"], cwd=source, check=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    code = "import opfrelax as o; print(o.__file__, o.solve(o.read('ieee37')).status)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert printed.split() == [str(tmp_path / "site" / "opfrelax" / "__init__.py"), "optimal"]
