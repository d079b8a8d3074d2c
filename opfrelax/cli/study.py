"""`opfrelax study`."""

from pathlib import Path
from typing import Any

import click

import opfrelax
from opfrelax._words import counted, gap_in_percent
from opfrelax.cli import common, summary

_SOLVE_ONLY = (
    "method",
    "objective",
    "solver",
    "time_limit",
    "discrete",
    "locked",
    "setpoints",
    "keep",
    "solar_size",
)
_HOSTING_ONLY = ("buses", "max_kw")
_JOURNAL, _TABLE = "study.journal", "study.csv"
_MOST_REASONS = 3


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0.5,1,1.2") from None


def _words(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    return tuple(filter(None, map(str.strip, ",".join(texts).split(","))))


@click.command()
@click.argument("cases", metavar="CASE...", nargs=-1, required=True)
@click.option(
    "--scenarios",
    metavar="FILE",
    help="A CSV or xlsx table of load, solar, load:NAME, kw:NAME and more; and a time.",
)
@common.profiles
@common.step_minutes
@click.option("--load-scale", metavar="X,Y,..", callback=_numbers, help="Factors on every load.")
@click.option(
    "--solar-scale", metavar="X,Y,..", callback=_numbers, help="On every solar plant's kW."
)
@click.option(
    "--solar-size", metavar="X,Y,..", callback=_numbers, help="On every plant's ratings and kW."
)
@click.option("--hosting-capacity", "hosting", is_flag=True, help="Find each bus's room for solar.")
@click.option("--bus", "buses", metavar="NAME", multiple=True, help="Only this bus; may repeat.")
@click.option("--max-kw", type=float, help="Largest plant to try.  [default: ten times the load]")
@click.option("--method", metavar="M", help="As for solve.  [default: auto]")
@common.objective
@common.loads
@common.vmin
@common.vmax
@common.ganged
@common.ratings
@common.max_unbalance
@common.discrete
@common.locked
@click.option("--solver", metavar="S", help="Any conic solver that CVXPY has.")
@click.option(
    "--gap", type=float, help="Largest gap that is optimal.  [default: 1e-5; for hosting, 0.01]"
)
@click.option("--time-limit", type=float, help="As for solve, in each scenario.")
@click.option("--setpoints", is_flag=True, help="Add each device's kW and kvar to the table.")
@click.option(
    "--keep",
    metavar="LIST",
    multiple=True,
    callback=_words,
    help="More columns: voltages, prices, loads or exactness, with commas between.",
)
@click.option("--workers", type=int, metavar="N", help="Processes.  [default: one for each core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--journal",
    type=click.Path(dir_okay=False, path_type=Path),
    help=f"Record rows here, and resume from here.  [default: DIR/{_JOURNAL}, with --out]",
)
@common.out
@common.report
@common.encoding
@common.as_json
def study(
    cases: tuple[str, ...],
    hosting: bool,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve each CASE in many scenarios, into one table.

    With --out, the same command resumes a study that was interrupted.
    """
    given = {k: v for k, v in options.items() if v is not None and v is not False and v != ()}
    _refuse_misplaced(given, hosting)
    common.refuse_overwriting(report, [*cases, options["scenarios"], options["journal"]])
    if out is not None:
        given.setdefault("journal", out / _JOURNAL)
    common.start_engine(*cases)
    try:
        with common.progress():
            common.take_profiles(cases, given)
            table = (opfrelax.hosting_capacity if hosting else opfrelax.study)(cases, **given)
    except KeyboardInterrupt:
        kept = "run the same command to resume" if "journal" in given else "--out would resume it"
        click.echo(f"interrupted; {kept}", err=True)
        click.get_current_context().exit(130)
    _deliver(table, out, report, as_json)
    if table["status"].isin(["infeasible", "failed"]).any():
        click.get_current_context().exit(1)


def _refuse_misplaced(given: dict[str, Any], hosting: bool) -> None:
    for option in click.get_current_context().command.params:
        if option.name in given and option.name in (_SOLVE_ONLY if hosting else _HOSTING_ONLY):
            relation = "does not go with" if hosting else "needs"
            raise click.UsageError(f"{option.opts[0]} {relation} --hosting-capacity")


def _deliver(table: Any, out: Path | None, report: Path | None, as_json: bool) -> None:
    from opfrelax.io.output import to_csv, write_text

    if out is not None:
        write_text({out / _TABLE: to_csv(table)})
    if as_json:
        common.print_json(_as_json(table))
    else:
        click.echo(_summary(table, out))
    if report is not None:
        from opfrelax.plot.report import study_report

        write_text({report: study_report(table)})


def _as_json(table: Any) -> dict[str, Any]:
    from opfrelax._json import plain  # loads pandas

    rows = plain(table)
    return {"counts": _counts(table), "notes": list(table.attrs["notes"]), "rows": rows}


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


def _summary(table: Any, out: Path | None) -> str:
    counts = ", ".join(f"{count:,} {status}" for status, count in _counts(table).items())
    shown = table.loc[:, :"message"].drop(columns="message")
    if "gap" in shown:
        shown["gap"] = shown["gap"].map(gap_in_percent, na_action="ignore")
    parts = [summary.table(f"{counted(len(table), 'row')}: {counts}", shown)]
    parts += _messages(table)
    parts += [summary.paragraph(note, "Note: ") for note in table.attrs["notes"]]
    parts += [f"The table is in {out / _TABLE}."] if out else []
    return summary.printable("\n\n".join(parts))
