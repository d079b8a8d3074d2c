"""Prints the tables under "Other tools" in docs/performance.md."""

import argparse
import compileall
import platform
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

import opfrelax
from benchmarks.measure import print_table
from benchmarks.peers import report
from benchmarks.peers.running import run

PACKAGES = (
    "opfrelax", "distopf", "pandapower", "PYPOWER", "cvxpy", "clarabel", "PySCIPOpt",
    "OpenDSSDirect.py", "numpy", "scipy", "pandas",
)  # fmt: skip


def compare(problem, time_limit):
    with TemporaryDirectory() as folder:
        made = problem.make(Path(folder))
        entries = [_entry(made, tool, time_limit) for tool in ("opfrelax", *problem.peers)]
    return report.rows(problem.name, entries)


def _entry(problem, tool, time_limit):
    done = run(tool, problem.task, time_limit)
    try:
        return report.Entry(tool, done, done.answer and problem.judge(done.answer))
    except ArithmeticError as error:
        return report.Entry(tool, replace(done, failure=f"{error} at its set-points"), None)


def _versions():
    try:
        return ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    except metadata.PackageNotFoundError as error:
        raise SystemExit(f"{error.name} is not installed; run pip install -e '.[bench]'") from None


def main():
    versions = _versions()
    from benchmarks.peers.jobs import tables  # once the peers are known to be installed

    every = {table.job: table for table in tables()}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument("jobs", metavar="JOB", nargs="*", help=f"{', '.join(every)}; default all")
    parser.add_argument("--only", metavar="NAME", default="", help="a network or peer, or a part")
    parser.add_argument("--time-limit", metavar="SECONDS", type=int, default=150, help="a call's")
    options = parser.parse_args()
    if options.time_limit < 1:
        parser.error("the time limit must be at least 1 second")
    if unknown := [job for job in options.jobs if job not in every]:
        parser.error(f"there is no job {unknown[0]!r}. The jobs are: {', '.join(every)}")
    asked = [every[job] for job in options.jobs or every]
    chosen = [(table, found) for table in asked if (found := _select(table, options.only))]
    if not chosen:
        names = "; ".join(dict.fromkeys(each.name for table in asked for each in table.problems))
        parser.error(f"no network or peer matches {options.only!r}. The networks are: {names}")

    # pip compiled the peers' sources, but it does not do so for an editable install.
    compileall.compile_dir(opfrelax.__path__[0], quiet=2)
    print(f"Python {platform.python_version()}, {versions}.")
    for table, problems in chosen:
        rows = [row for problem in problems for row in compare(problem, options.time_limit)]
        print_table(table.title, report.header(table.objective), rows)


def _select(table, only):
    def wanted(problem):
        return tuple(p for p in problem.peers if only.lower() in f"{problem.name}\n{p}".lower())

    return [replace(each, peers=peers) for each in table.problems if (peers := wanted(each))]


if __name__ == "__main__":
    main()
