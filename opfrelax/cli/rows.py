"""What the commands that fill a table of rows share: their options, and how the table is shown."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from opfrelax._words import counted, gap_in_percent
from opfrelax.cli import common, summary

_Command = TypeVar("_Command", bound=Callable[..., Any])
_MOST_REASONS = 3


def numbers(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0.5,1,1.2") from None


scenarios = click.option(
    "--scenarios",
    metavar="FILE",
    help="A CSV or xlsx table of load, solar, load:NAME, kw:NAME and more; and a time.",
)
load_scale = click.option(
    "--load-scale", metavar="X,Y,..", callback=numbers, help="Factors on every load."
)
solar_scale = click.option(
    "--solar-scale", metavar="X,Y,..", callback=numbers, help="On every solar plant's kW."
)
bus = click.option(
    "--bus", "buses", metavar="NAME", multiple=True, help="Only this bus; may repeat."
)
max_kw = click.option(
    "--max-kw", type=float, help="The most to try.  [default: ten times the load]"
)
workers = click.option(
    "--workers", type=int, metavar="N", help="Processes.  [default: one for each core]"
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")


def controls(default: str) -> Callable[[_Command], _Command]:
    return click.option(
        "--controls",
        type=click.Choice(["held", "local"]),
        help=f"With local, the file's own controls act.  [default: {default}]",
    )


dispatch = click.option(
    "--dispatch",
    metavar="[LIST]",
    is_flag=False,
    flag_value="all",
    callback=common.words,
    multiple=True,
    help="Set these to make room: inverters, capacitors, names, or all.  [default: none]",
)


def journal(name: str) -> Callable[[_Command], _Command]:
    return click.option(
        "--journal",
        type=click.Path(dir_okay=False, path_type=Path),
        help=f"Record rows here, and resume from here.  [default: DIR/{name}.journal, with --out]",
    )


def given(
    options: dict[str, Any], cases: Sequence[str], name: str, out: Path | None, report: Path | None
) -> dict[str, Any]:
    """The options that are set. No input may be written over."""
    inputs = [*cases, options["scenarios"], options["journal"]]
    common.refuse_overwriting(report, inputs)
    common.refuse_overwriting(out and out / f"{name}.csv", inputs, "--out")
    found = {k: v for k, v in options.items() if v is not None and v is not False and v != ()}
    return found if out is None else {"journal": out / f"{name}.journal"} | found


@contextmanager
def resumable(options: dict[str, Any]) -> Iterator[None]:
    try:
        with common.progress():
            yield
    except KeyboardInterrupt:
        kept = "run the same command to resume" if "journal" in options else "--out would resume it"
        click.echo(f"interrupted; {kept}", err=True)
        click.get_current_context().exit(130)


def deliver(
    table: Any, name: str, out: Path | None, report: Path | None, as_json: bool, net: Any = None
) -> None:
    """Exits with 1 if a row has no answer. With `net`, the report has its map."""
    from opfrelax.io.output import to_csv, write_text

    if path := out and out / f"{name}.csv":
        write_text({path: to_csv(table)})
    if as_json:
        common.print_json(_as_json(table))
    else:
        click.echo(_summary(table, path))
    if report is not None:
        from opfrelax.plot.report import study_report

        write_text({report: study_report(table, net)})
    if table["status"].isin(["infeasible", "failed"]).any():
        click.get_current_context().exit(1)


def _as_json(table: Any) -> dict[str, Any]:
    from opfrelax._json import plain  # loads pandas

    said = {name: plain(text) for name, text in table.attrs.items()}
    return {"counts": _counts(table), **said, "rows": plain(table)}


def _counts(table: Any) -> dict[str, int]:
    return {status: int(count) for status, count in table["status"].value_counts().items()}


def _messages(table: Any) -> list[str]:
    """The first few that differ, with those of rows that have no answer ahead of the rest."""
    told = table[table["message"] != ""]
    answered = ~told["status"].isin(["infeasible", "failed"])
    messages = told["message"][answered.sort_values(kind="stable").index].drop_duplicates()
    shown = messages.head(_MOST_REASONS)
    parts = [summary.paragraph(text, f"Row {index + 1}: ") for index, text in shown.items()]
    if more := len(told) - len(shown):
        rows = counted(more, "more row has", "more rows have")
        parts.append(f"{rows} a message; --out DIR writes them all.")
    return parts


def _summary(table: Any, path: Path | None) -> str:
    counts = ", ".join(f"{count:,} {status}" for status, count in _counts(table).items())
    shown = table.loc[:, :"message"].drop(columns="message")
    if "gap" in shown:
        shown["gap"] = shown["gap"].map(gap_in_percent, na_action="ignore")
    parts = [summary.paragraph(table.attrs["controls"])] if "controls" in table.attrs else []
    parts += [summary.table(f"{counted(len(table), 'row')}: {counts}", shown)]
    parts += [summary.paragraph(table.attrs["limits"])] if "limits" in table.attrs else []
    parts += _messages(table)
    parts += [summary.paragraph(note, "Note: ") for note in table.attrs["notes"]]
    parts += [f"The table is in {path}."] if path else []
    return summary.printable("\n\n".join(parts))
