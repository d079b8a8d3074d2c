"""The files and functions that the docs and docstrings name exist."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "opfrelax"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = sorted(PACKAGE.rglob("*.py"))
# In these, a word in backticks is a name in the code. Elsewhere it is often another tool's.
ABOUT_THE_CODE = {"README.md", "architecture.md", "glossary.md", "formulations.md"}
ROOMS = {"problem", "ranges", "lifting", "bounds", "local", "relaxations", "solving", "modelling"}
NOT_IN_THE_CODE = {
    *("mesh", "dask", "docs"),  # extras
    *("runpf", "lsq_linear", "scipy.optimize"),  # PYPOWER's and SciPy's
    *("OPFRELAX_TEST_DATA", "opendss/", "matpower/", "pglib/"),
}
DEFINITION = ast.Module | ast.ClassDef | ast.FunctionDef


@cache
def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def members(node):
    """What a module or class defines, by name."""
    found = {}
    for child in getattr(node, "body", []):
        for part in getattr(child, "targets", [getattr(child, "target", child)]):
            found[getattr(part, "name", getattr(part, "id", None))] = child
    return found


@cache
def classes():
    return [n for path in SOURCES for n in parsed(path).body if isinstance(n, ast.ClassDef)]


@cache
def code_words():
    """Every identifier in the package, and every string that is one."""
    fields = ("id", "attr", "name", "arg", "value")
    nodes = (node for path in SOURCES for node in ast.walk(parsed(path)))
    words = {w for node in nodes for f in fields if isinstance(w := getattr(node, f, None), str)}
    return words | {part for path in SOURCES for part in path.with_suffix("").parts}


def exists(reference):
    """For a folder, `file.py`, or `file.py::Class.method`, from the root or from the package."""
    path, _, name = reference.partition("::")
    found = next((base / path for base in (PACKAGE, ROOT) if (base / path).exists()), None)
    if found is None or not name:
        return found is not None
    node = parsed(found)
    for part in name.split("."):
        node = members(node).get(part)
    return node is not None


def is_defined(name):
    owner, _, member = name.partition(".")
    owners = [node for node in classes() if node.name == owner]
    if member and owners:
        inherited = (f"{ast.unparse(base)}.{member}" for node in owners for base in node.bases)
        return any(member in members(node) for node in owners) or any(map(is_defined, inherited))
    return set(name.split(".")) <= code_words()


def missing(text, with_names):
    quoted = re.findall(r"`([^`\n]+)`", re.sub(r"^```.*?^```", "", text, flags=re.M | re.S))
    files = re.findall(r"[\w/]+\.py\b(?:::[\w.]+)?", " ".join(quoted))
    absent = [file for file in files if not exists(file)]
    if with_names:
        folders = [q for q in quoted if re.fullmatch(r"(\w+/)+", q)]
        names = [q for q in quoted if re.fullmatch(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)?", q)]
        absent += [folder for folder in folders if not exists(folder)]
        absent += [n for n in names if not n.endswith((".py", ".csv")) and not is_defined(n)]
    return [reference for reference in absent if reference not in NOT_IN_THE_CODE]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_what_a_page_names_exists(page):
    text = page.read_text(encoding="utf-8")
    assert missing(text, page.name in ABOUT_THE_CODE) == []


def test_what_a_docstring_names_exists():
    absent = [
        (path.relative_to(PACKAGE).as_posix(), reference)
        for path in SOURCES
        for node in ast.walk(parsed(path))
        if isinstance(node, DEFINITION)
        for reference in missing(ast.get_docstring(node) or "", path.parent.name in ROOMS)
    ]
    assert absent == []


def test_a_stale_reference_is_caught():
    stale = ["bounds/gone.py", "bounds/dual.py::gone", "gone/", "Search.recover", "no_such_name"]
    sound = ["bounds/dual.py::dual_bound", "search/node.py::Node.offer", "Node.offer"]
    assert missing(" ".join(f"`{name}`" for name in stale + sound), with_names=True) == stale
