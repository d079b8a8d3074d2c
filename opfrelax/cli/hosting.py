"""`opfrelax hosting`."""

from pathlib import Path
from typing import Any

import click

import opfrelax
from opfrelax.cli import common, rows


@click.command()
@common.case
@click.option(
    "--direction",
    type=click.Choice(["solar", "load"]),
    default="solar",
    show_default=True,
    help="What is new: a solar plant, or a load such as vehicle charging.",
)
@rows.bus
@rows.max_kw
@common.vmin
@common.vmax
@common.ratings
@common.max_unbalance
@click.option("--firm", is_flag=True, help="Add what holds wherever the controls rest.")
@rows.controls("local")
@rows.dispatch
@rows.scenarios
@common.profiles
@common.step_minutes
@rows.load_scale
@rows.solar_scale
@common.loads
@rows.workers
@rows.scheduler
@rows.journal("hosting")
@common.kv
@common.out
@common.report
@common.encoding
@common.as_json
def hosting(
    case: str,
    kv: float | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find how much new solar or load each bus of CASE can take, with its controls acting.

    With --out, the same command resumes a run that was interrupted.
    """
    given = rows.given(options, [case], "hosting", out, report)
    with rows.resumable(given):
        common.start_engine(case)
        find = opfrelax.hosting  # loads beside the engine
        net = common.read_timed(case, kv)[0]
        common.take_profiles([case], given)
        table = find({case: net}, **given)
    rows.deliver(table, "hosting", out, report, as_json, net)
