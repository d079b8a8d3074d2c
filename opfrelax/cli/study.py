"""`opfrelax study`."""

from pathlib import Path
from typing import Any

import click

import opfrelax
from opfrelax.cli import common, rows

_HOSTING_ONLY = {"buses", "max_kw"}
_SOLVE_ONLY = {"method", "objective", "solver", "time_limit", "discrete", "locked", "setpoints"}
_SOLVE_ONLY |= {"fairness", "priorities"}
_SOLVE_ONLY |= {"keep", "solar_size", "controls", "dispatch", "max_tap_steps", "max_bank_steps"}


@click.command()
@click.argument("cases", metavar="CASE...", nargs=-1, required=True)
@rows.scenarios
@common.profiles
@common.step_minutes
@rows.load_scale
@rows.solar_scale
@click.option(
    "--solar-size", metavar="X,Y,..", callback=rows.numbers, help="On every plant's ratings and kW."
)
@click.option("--hosting-capacity", "hosting", is_flag=True, help="Find each bus's room for solar.")
@rows.bus
@rows.max_kw
@click.option("--method", metavar="M", help="As for solve.  [default: auto]")
@common.objective_or_shed
@common.fairness
@common.priorities
@common.loads
@common.vmin
@common.vmax
@common.ganged
@common.ratings
@common.max_tap_steps
@common.max_bank_steps
@common.max_unbalance
@common.discrete
@common.locked
@rows.controls("held")
@common.dispatch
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
    callback=common.words,
    help="More columns: voltages, prices, loads or exactness, with commas between.",
)
@rows.workers
@rows.scheduler
@rows.journal("study")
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
    given = rows.given(options, cases, "study", out, report)
    _refuse_misplaced(given, hosting)
    common.start_engine(*cases)
    with rows.resumable(given):
        common.take_profiles(cases, given)
        table = (opfrelax.hosting_capacity if hosting else opfrelax.study)(cases, **given)
    rows.deliver(table, "study", out, report, as_json)


def _refuse_misplaced(given: dict[str, Any], hosting: bool) -> None:
    for option in click.get_current_context().command.params:
        if option.name in given and option.name in (_SOLVE_ONLY if hosting else _HOSTING_ONLY):
            relation = "does not go with" if hosting else "needs"
            raise click.UsageError(f"{option.opts[0]} {relation} --hosting-capacity")
