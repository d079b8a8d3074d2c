"""`opfrelax envelopes`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import opfrelax
from opfrelax._words import gap_in_percent
from opfrelax.cli import common, rows, summary

if TYPE_CHECKING:
    from opfrelax.studies.envelopes.api import Envelopes


@click.command()
@common.case
@click.option("--customers", metavar="FILE", help="A table of customer (a load's name) and size.")
@click.option(
    "--direction",
    type=click.Choice(["export", "import", "both"]),
    default="export",
    show_default=True,
    help="With both, the limits hold for any mix of importing and exporting.",
)
@click.option("--scenarios", metavar="FILE", help="As for study: limits for each of its rows.")
@common.profiles
@common.step_minutes
@click.option("--load-scale", type=float, help="A factor on every load.")
@rows.controls("held")
@rows.dispatch
@common.loads
@common.vmin
@common.vmax
@common.ratings
@common.max_unbalance
@click.option("--gap", default=0.01, show_default=True, help="Largest gap that counts as optimal.")
@rows.workers
@common.kv
@common.out
@common.encoding
@common.as_json
def envelopes(case: str, kv: float | None, out: Path | None, as_json: bool, **options: Any) -> None:
    """Find how much each customer of CASE may export or import, whatever the others do."""
    inputs = [Path(name) for name in (case, options["customers"], options["scenarios"]) if name]
    with common.progress():
        common.start_engine(case)
        find = opfrelax.envelopes  # loads beside the engine
        net = common.read_timed(case, kv)[0]
        common.take_profiles([case], options)
        options["controls"] = options["controls"] or "held"
        options["dispatch"] = options["dispatch"] or None
        result = find(net, **options)
    if out is not None:
        common.write_tables(out, {"envelopes": result.rows, "summary": result.summary}, inputs)
    if as_json:
        common.print_json(result.to_dict())
    else:
        click.echo(_summary(result))
    if result.summary["status"].isin(["infeasible", "failed"]).any():
        click.get_current_context().exit(1)


def _summary(result: "Envelopes") -> str:
    table = result.summary.drop(columns=["proved_kw", "message"])
    table["gap"] = table["gap"].map(gap_in_percent, na_action="ignore")
    messages = [text for text in result.summary["message"].unique() if text]
    each = result.rows.drop(columns=["x", "y"], errors="ignore")
    first = [note for note in result.notes[:1] if note.startswith("The network's own controls")]
    parts = [
        *map(summary.paragraph, first),
        summary.table("All customers" if "import_kw" in table else "Total export", table),
        summary.table("Each customer", each) if result.one_moment else "",
        *map(summary.paragraph, messages[:3]),
    ]
    return summary.page(parts, result.notes[len(first) :])
