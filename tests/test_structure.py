import ast
import os
import shutil
import subprocess
import sys
import zipfile
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from itertools import accumulate
from pathlib import Path

import pytest

import opfrelax as opf

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "opfrelax"
# A layer may import the ones before it, and those on its own line.
LAYERS = [
    "errors _arrays _deadline _json _limit_words _words",
    "_facts _html network",
    "circuit",
    "result",
    "powerflow",
    "io cases",
    "flow problem",
    "transforms",
    "ranges",
    "lifting",
    "bounds",
    "local",
    "gradient",
    "relaxations",
    "modelling proof",
    "search",
    "tools",
    "solving",
    "api",
    "comparison exactness scheduling studies",
    "plot uncertainty",
    "cli __main__ __init__",
]
RANK = {name: rank for rank, line in enumerate(LAYERS) for name in line.split()}


def imports(path, root):
    """Every dotted name that a file imports, inside functions and for type checkers too."""
    package = ".".join(path.parent.relative_to(root).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def modules():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path, ROOT):
            yield path.relative_to(PACKAGE).as_posix(), layer, name.split(".")


def import_circle(package):
    """The modules of one circle, or None."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in package.rglob("*.py")
    }
    graph = TopologicalSorter()
    for module, path in files.items():
        for name in imports(path, package.parent):
            along = [part for part in accumulate(name.split("."), "{}.{}".format) if part in files]
            # Entering another package runs its __init__ as well.
            entered = [part for part in along if not f"{module}.".startswith(f"{part}.")]
            graph.add(module, *entered, *along[-1:])
    try:
        graph.prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other():
    assert import_circle(PACKAGE) is None


@pytest.mark.parametrize(
    "closing",
    [
        "import room.a",
        "from . import a",
        "def _repr_html_():\n    from room.a import name",
        "if TYPE_CHECKING:\n    from room import a",
    ],
)
def test_a_circle_is_found_however_it_is_closed(tmp_path, closing):
    (room := tmp_path / "room").mkdir()
    for name, text in {
        "__init__": "",
        "a": "import room.b",
        "b": "from room import c",
        "c": "",
    }.items():
        (room / f"{name}.py").write_text(text)
    assert import_circle(room) is None
    (room / "c.py").write_text(closing)
    assert set(import_circle(room)) == {"room.a", "room.b", "room.c"}


def test_imports_run_one_way():
    upward = [
        (path, ".".join(name))
        for path, layer, name in modules()
        if name[0] == "opfrelax" and RANK[name[1] if len(name) > 1 else "__init__"] > RANK[layer]
    ]
    assert upward == []


def test_chapters_2_and_3_stand_apart_from_the_feeder():
    users = {path for path, _, name in modules() if "on_feeder" in name}
    assert {path for path in users if "on_feeder" not in path} == {"scheduling/api.py"}


def test_superlu_is_only_called_behind_a_check_of_the_pattern():
    users = {path for path, _, name in modules() if name[-1] in ("splu", "spsolve", "factorized")}
    assert users == {"_arrays.py", "proof/checker.py"}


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
