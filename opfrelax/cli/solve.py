"""`opfrelax solve` and `opfrelax powerflow`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import opfrelax
from opfrelax.cli import check, common, summary
from opfrelax.errors import ConvergenceError, InputError, naming

if TYPE_CHECKING:
    from opfrelax.network.model import Network
    from opfrelax.result import PowerFlow

_METHODS = (
    "auto, gradient, socp, qc, qc-classic, bfm-sdp, bim-sdp, sdp, socp-m, "
    "dc-socp, dc-stable-socp, dc-socp-m or dc-sdp."
)
_INTERRUPTED = 130  # the exit code that shells give for Ctrl-C
_SCRIPT = "opfrelax.io.opendss.setpoints:script"


@click.command()
@common.case
@click.option("--method", default="auto", show_default=True, metavar="M", help=_METHODS)
@common.objective_or_shed
@common.loads
@common.vmin
@common.vmax
@common.ganged
@common.ratings
@common.max_unbalance
@common.discrete
@common.locked
@common.controls
@common.dispatch
@common.fairness
@common.priorities
@click.option(
    "--iteration",
    type=click.Choice(["default", "thesis", "thesis-linear"]),
    default="default",
    help="For --method gradient: ours, or Algorithm 7 with exact or linearised derivatives.",
)
@click.option(
    "--solver", default="CLARABEL", show_default=True, metavar="S", help="Any that CVXPY has."
)
@click.option("--gap", default=1e-5, show_default=True, help="Largest gap that counts as optimal.")
@click.option("--time-limit", type=float, help="Seconds for each conic solve or branch and bound.")
@click.option(
    "--budget",
    type=float,
    help="Seconds for the whole solve.  [default: 60 in auto, once it has a point]",
)
@click.option("--tighten", is_flag=True, help="On a mesh, spend the budget on narrowing the gap.")
@common.kv
@common.out
@common.report
@check.proof
@common.encoding
@common.as_json
def solve(
    case: str,
    kv: float | None,
    out: Path | None,
    report: Path | None,
    proof: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Find the best set-points for CASE, and prove how good they are."""
    from opfrelax.io.engine_process import Call, run
    from opfrelax.io.files import is_opendss

    common.refuse_overwriting(report, [case])
    common.refuse_overwriting(proof, [case], "--proof")
    with common.progress():
        net, result, interrupted = _run("solve", case, kv, options, replayed=out is not None)
        before = _as_found(net, options) if report else None
        files = _files(result, out, report, before)
        if out and result.feasible and is_opendss(case):
            arguments = {
                "master": Path(case),
                "net": net,
                "result": result,
                "loads": options["loads"],
            }
            files[out / "setpoints.dss"] = run(Call(case, _SCRIPT, arguments))
        elif out and (stale := out / "setpoints.dss").is_file():
            files[stale] = "! The latest solve in this folder has no set-points for OpenDSS.\n"
    _deliver(net, result, files, as_json)
    check.write_proof(result, proof)
    if interrupted:
        click.get_current_context().exit(_INTERRUPTED)
    if result.status in ("infeasible", "failed"):
        click.get_current_context().exit(1)


@click.command()
@common.case
@click.option(
    "--method", type=click.Choice(["exact", "linear"]), default="exact", show_default=True
)
@common.controls
@common.loads
@common.kv
@common.out
@common.report
@common.encoding
@common.as_json
def powerflow(
    case: str,
    kv: float | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Solve the power flow of CASE as it stands."""
    common.refuse_overwriting(report, [case])
    with common.progress():
        net, result, _ = _run("power_flow", case, kv, options)
        files = _files(result, out, report)
    _deliver(net, result, files, as_json)


def _run(
    name: str, case: str, kv: float | None, options: dict[str, Any], replayed: bool = False
) -> tuple["Network", Any, bool]:
    """A result that is to be `replayed` in OpenDSS needs the engine a second time.

    The last of the three says whether Ctrl-C cut it short.
    """
    common.start_engine(case)
    function = getattr(opfrelax, name)  # loads beside the engine
    net, seconds = common.read_timed(case, kv)
    if replayed:
        common.start_engine(case)
    with naming(case, os_error=None):
        try:
            result, interrupted = function(net, **options), False
        except KeyboardInterrupt as interrupt:
            if (result := getattr(interrupt, "result", None)) is None:
                raise
            interrupted = True
    return net, replace(result, seconds={**result.seconds, "read": seconds}), interrupted


def _as_found(net: "Network", options: dict[str, Any]) -> "PowerFlow | None":
    """With the limits that were asked for, which a result without a point does not hold."""
    try:
        flow = opfrelax.power_flow(net, loads=options["loads"], controls=options["controls"])
    except (ConvergenceError, InputError):  # the result's own figures say that there is none
        return None
    limits = {f"{side}_pu": options[side] for side in ("vmin", "vmax") if options[side] is not None}
    return replace(flow, buses=flow.buses.assign(**limits))


def _files(
    result: "PowerFlow", out: Path | None, report: Path | None, before: "PowerFlow | None" = None
) -> dict[Path, str]:
    from opfrelax.io.results import result_files

    files = result_files(result, out) if out else {}
    if report:
        from opfrelax.plot.report import html_report

        files[report] = html_report(result, before)
    return files


def _deliver(net: "Network", result: "PowerFlow", files: dict[Path, str], as_json: bool) -> None:
    """Print first: a folder that cannot be written must not cost the answer."""
    from opfrelax.io.output import write_text

    if as_json:
        common.print_json(result.to_dict())
    else:
        click.echo(summary.summary(net, result))
    write_text(files)
