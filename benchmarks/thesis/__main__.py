"""Regenerates the thesis's tables and figures, each beside the printed one.

Every module here named table_* or figure_* has `run(quick, out)`, which returns Markdown and saves
its figures as PNG in `out`.
"""

import argparse
import pkgutil
import sys
import traceback
from importlib import import_module
from pathlib import Path
from time import perf_counter


def parts():
    """The modules' names, in the order of the thesis's chapters."""
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    names = [name for name in names if name.startswith(("table_", "figure_"))]
    return sorted(names, key=lambda name: (name.split("_")[1], name[0] == "f", name))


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
    sections, failed = [], False
    for name in options.only or parts():
        started = perf_counter()
        try:
            text = import_module(f"benchmarks.thesis.{name}").run(options.quick, options.out)
        except Exception as error:  # the other parts are still worth having
            traceback.print_exc()
            text, failed = f"### {name}\n\nFailed: {error!r}", True
        sections.append(text.strip() + "\n")
        print(sections[-1], flush=True)
        print(f"[{name}: {perf_counter() - started:.0f} s]", file=sys.stderr)
        (options.out / "report.md").write_text("\n".join(sections), encoding="utf-8")
    return int(failed)


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(main())
