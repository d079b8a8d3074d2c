"""Input past a stated limit is refused by name, within a memory cap."""

import subprocess
import sys
import zipfile

import pytest

pytest.importorskip("resource", reason="memory caps need a Unix system")

# The cap is on memory that is in use; libraries reserve far more address space than that.
CAPPED = """
import resource, sys
import opfrelax as opf
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
for path in sys.argv[1:]:
    try:
        opf.read(path)
    except opf.InputError as error:
        print(str(error).splitlines()[0])
"""
CASE = "function mpc = big\n"


def test_oversized_and_deeply_nested_files_are_refused(tmp_path):
    expected = {}
    for suffix in ("m", "json", "csv", "dss"):
        with (tmp_path / f"huge.{suffix}").open("wb") as file:
            file.truncate(3 * 2**30)  # sparse, so it takes no room on the disk
        expected[f"huge.{suffix}"] = "MB"
    for name, text, words in [
        ("range.m", CASE + "x = 1:1e12;", "line 2"),
        ("grown.m", CASE + "x = 1; x(1e6, 1e6) = 1;", "line 2"),
        ("nested.m", CASE + "x = " + "(" * 100_000 + "1" + ")" * 100_000, "nest"),
        ("nested.json", "[" * 1_000_000, "nest"),
        ("itself.dss", "redirect itself.dss", "itself.dss"),
    ]:
        (tmp_path / name).write_text(text)
        expected[name] = words
    book = zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with book, book.open("xl/sharedStrings.xml", "w") as part:
        for _ in range(210):
            part.write(b" " * 2**20)
    expected["bomb.xlsx"] = "MB"
    command = [sys.executable, "-c", CAPPED, *expected]
    lines = subprocess.check_output(command, cwd=tmp_path, text=True, timeout=120).splitlines()
    for (name, words), line in zip(expected.items(), lines, strict=True):
        assert line.startswith(name) and words in line.removeprefix(name)
