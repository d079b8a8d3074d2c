"""`opfrelax solve` and `opfrelax powerflow`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import opfrelax
from opfrelax.cli import common, summary

if TYPE_CHECKING:
    from opfrelax.network.model import Network
    from opfrelax.result import PowerFlow

_METHODS = (
    "auto, gradient, socp, bfm-sdp, bim-sdp, sdp, socp-m, "
    "dc-socp, dc-stable-socp, dc-socp-m or dc-sdp."
)


@click.command()
@common.case
@click.option("--method", default="auto", show_default=True, metavar="M", help=_METHODS)
@common.objective
@common.loads
@common.vmin
@common.vmax
@click.option(
    "--discrete",
    metavar="LIST",
    callback=lambda _, __, text: [word.strip() for word in (text or "").split(",") if word.strip()],
    help="What moves in steps: capacitors, loads, taps, or their names, with commas between.",
)
@click.option(
    "--iteration",
    type=click.Choice(["default", "thesis", "thesis-linear"]),
    default="default",
    help="For --method gradient: ours, or Algorithm 7 with exact or linearised derivatives.",
)
@click.option("--solver", default="CLARABEL", show_default=True, metavar="S", help="Or SCS.")
@click.option("--gap", default=1e-5, show_default=True, help="Largest gap that counts as optimal.")
@click.option("--time-limit", type=float, help="Seconds for each conic solve or branch and bound.")
@common.out
@common.as_json
def solve(case: str, out: Path | None, as_json: bool, **options: Any) -> None:
    """Find the best set-points for CASE, and prove how good they are."""
    with common.progress():
        net, seconds = common.read_timed(case)
        with common.naming(case):
            result = opfrelax.solve(net, **options)
    _deliver(net, result, seconds, out, as_json)
    if result.status in ("infeasible", "failed"):
        click.get_current_context().exit(1)


@click.command()
@common.case
@click.option(
    "--method", type=click.Choice(["exact", "linear"]), default="exact", show_default=True
)
@common.loads
@common.out
@common.as_json
def powerflow(case: str, out: Path | None, as_json: bool, **options: Any) -> None:
    """Solve the power flow of CASE as it stands."""
    with common.progress():
        net, seconds = common.read_timed(case)
        with common.naming(case):
            result = opfrelax.power_flow(net, **options)
    _deliver(net, result, seconds, out, as_json)


def _deliver(
    net: "Network", result: "PowerFlow", read: float, out: Path | None, as_json: bool
) -> None:
    from opfrelax.io.output import write_text
    from opfrelax.io.results import result_files

    result = replace(result, seconds={**result.seconds, "read": read})
    if out is not None:
        write_text(result_files(result, out))
    if as_json:
        common.print_json(result.to_dict())
    else:
        click.echo(summary.summary(net, result))
