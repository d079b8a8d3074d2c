import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner
from clocks import stopped

from opfrelax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


def examples(page, language):
    """Each block, with the output that the page shows right after it."""
    pattern = rf"^```{language}\n(.*?)^```(?:\n\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S)


def words_and_numbers(line):
    return NUMBER.sub("#", line).split(), [float(number) for number in NUMBER.findall(line)]


def about(number, share):
    """To within that share, or one in the last decimal that is shown."""
    decimals = len(number.partition(".")[2])
    return pytest.approx(float(number), rel=share, abs=1.5 * 10.0**-decimals if decimals else 0)


def not_printed(shown, printed):
    """The lines of `shown` that are not among those `printed`, with numbers to 0.1%."""
    lines = [words_and_numbers(line) for line in printed.splitlines()]
    absent = []
    for line in shown.splitlines():
        words = words_and_numbers(line)[0]
        if words[:1] not in ([], ["..."]):
            # How far a gap falls below its tolerance depends on the solver's version.
            share = 0.5 if words[0] == "Gap" else 1e-3
            numbers = [about(number, share) for number in NUMBER.findall(line)]
            absent += [line] * ((words, numbers) not in lines)
    return absent


def each(pages):
    names = [page.relative_to(ROOT).as_posix().removeprefix("docs/") for page in pages]
    return pytest.mark.parametrize("page", pages, ids=names)


@each([page for page in PAGES if examples(page, "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    stopped(monkeypatch)
    names = {"__name__": "example"}
    for code, shown in examples(page, "python"):
        exec(compile(code, page.name, "exec"), names)
        assert not_printed(shown, capsys.readouterr().out) == []


@each([page for page in PAGES if examples(page, "console")])
def test_the_command_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stopped(monkeypatch)
    for block, shown in examples(page, "console"):
        commands = re.findall(r"^\$ opfrelax (.*)", block, re.M)
        assert commands
        for command in commands:
            outcome = CliRunner().invoke(
                main, shlex.split(command, comments=True), catch_exceptions=False
            )
            assert outcome.exit_code == 0, outcome.output
        assert not_printed(shown, outcome.stdout) == []


def test_stale_output_is_caught():
    stale = ["Loss 10.05 kW", "Loss 11 kW", "Cost 10 kW", "gap 0.0052", "Gap 0.5%"]
    shown = "\n".join(["Loss 10.0 kW", "gap 0.0055", *stale])
    assert not_printed(shown, "Loss  10.01 kW\ngap 0.0056\nGap 2.0%") == stale


@each(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles}


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []
