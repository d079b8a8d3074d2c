"""Regenerates the thesis's tables and figures, each beside the printed one.

Every module here named table_* or figure_* has `run(quick, out)`, which saves its figures as PNG in
`out`. It returns Markdown, or yields it piece by piece.
"""

import argparse
import pkgutil
import sys
import traceback
from importlib import import_module
from pathlib import Path
from time import perf_counter

_OVERVIEW = "## What agrees, and what differs"


def parts():
    """The modules' names, in the order of the thesis's chapters."""
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name for name in names if name.startswith(("table_", "figure_"))]
    return sorted(names, key=lambda name: (name.split("_")[1], name[0] == "f", name))


def overview():
    """What agrees and what differs, as the manual has it."""
    page = (Path(__file__).parents[2] / "docs" / "thesis.md").read_text(encoding="utf-8")
    section = page.split(f"{_OVERVIEW}\n", 1)[1].split("\n#", 1)[0]
    return "\n".join([_OVERVIEW, "", *(row for row in section.splitlines() if row[:1] == "|")])


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.thesis", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small cases only")
    parser.add_argument(
        "--out", type=Path, default=Path("build/thesis"), metavar="DIR", help="default: %(default)s"
    )
    parser.add_argument(
        "--only", action="append", choices=parts(), metavar="NAME", help="one of %(choices)s"
    )
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make {options.out}: {error.strerror}")
    report, failed = options.out / "report.md", False
    report.write_text("", encoding="utf-8")

    def say(text):
        print(text, flush=True)
        with report.open("a", encoding="utf-8") as file:
            print(text, file=file)

    say(overview() + "\n")
    for name in options.only or parts():
        started = perf_counter()
        try:
            text = import_module(f"benchmarks.thesis.{name}").run(options.quick, options.out)
            for piece in [text.strip()] if isinstance(text, str) else text:
                say(piece)
        except Exception as error:  # the other parts are still worth having
            traceback.print_exc()
            say(f"### {name}\n\nFailed: {error!r}")
            failed = True
        say("")
        print(f"[{name}: {perf_counter() - started:.0f} s]", file=sys.stderr)
    return int(failed)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
