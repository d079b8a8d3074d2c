"""`opfrelax compare`."""

from pathlib import Path
from typing import Any

import click

import opfrelax
from opfrelax.cli import common, summary


@click.command()
@click.argument("cases", nargs=-1, required=True, metavar="CASE...")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="M",
    help="Repeatable, or with commas between.  [default: socp,qc-classic,qc,bfm-sdp,bim-sdp]",
)
@common.objective
@common.loads
@common.vmin
@common.vmax
@common.ratings
@click.option(
    "--solver", default="CLARABEL", show_default=True, metavar="S", help="Any that CVXPY has."
)
@click.option("--time-limit", type=float, help="Seconds for each conic solve.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "csv", "latex"]),
    default="text",
    show_default=True,
    help="What to print. --out writes both CSV and LaTeX.",
)
@common.kv
@common.out
@common.encoding
@common.as_json
def compare(
    cases: tuple[str, ...],
    methods: tuple[str, ...],
    form: str,
    kv: float | None,
    out: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve each relaxation alone on each CASE, and tabulate its own bound and gap.

    Exits with 1 if no row has a bound or a point.
    """
    from opfrelax._json import plain
    from opfrelax.comparison import api, latex
    from opfrelax.io.output import to_csv, write_text

    cases, names = _cases_and_methods(cases, methods)
    options |= {"methods": names} if names else {}
    with common.progress():
        nets = [common.read_timed(case, kv)[0] for case in cases]
        table = opfrelax.compare(nets, **options)
    if as_json:
        common.print_json({"rows": plain(table), "notes": list(table.attrs["notes"])})
    elif form == "text":
        click.echo(_text(latex.cells(table), ["", *table["message"]], table.attrs["notes"]))
    else:
        click.echo((to_csv if form == "csv" else latex.to_latex)(table), nl=False)
    files = api.files(table, out) if out else {}
    for path in files:
        common.refuse_overwriting(path, cases, "--out")
    write_text(files)
    if table[["relaxation_bound", "objective"]].isna().all(axis=None):
        click.get_current_context().exit(1)


def _cases_and_methods(
    cases: tuple[str, ...], methods: tuple[str, ...]
) -> tuple[tuple[str, ...], list[str]]:
    """In `--method socp qc`, click takes the second for a case."""
    from opfrelax.solving.fitting import METHODS

    stray = [case for case in cases if methods and case in METHODS and not Path(case).exists()]
    names = [name.strip() for given in methods for name in given.split(",")]
    return tuple(case for case in cases if case not in stray), [*names, *stray]


def _text(cells: list[list[str]], messages: list[str], notes: tuple[str, ...]) -> str:
    cells = [[summary.printable(cell) for cell in row] for row in cells]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row, message in zip(cells, messages, strict=True):
        padded = [f"{cell:{'<' if k < 2 else '>'}{widths[k]}}" for k, cell in enumerate(row)]
        shown = padded if any(row[2:]) else padded[:2]
        lines.append("  ".join([*shown, summary.printable(message)]).rstrip())
    remarks = [summary.paragraph(summary.printable(note), "- ") for note in notes]
    return "\n".join([*lines, *[""] * bool(notes), *remarks])
