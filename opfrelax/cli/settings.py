"""`opfrelax settings`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from opfrelax.cli import common, summary
from opfrelax.errors import naming

if TYPE_CHECKING:
    from opfrelax.studies.settings.result import ControlSettings


def _ranges(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    try:
        pairs = (text.split("=") for text in texts)
        return {name: [*map(float, values.split(","))] for name, values in pairs}
    except ValueError:
        raise click.BadParameter("write each as in band=1,3 or volts=115,126,0.5") from None


@click.command()
@common.case
@click.option("--scenarios", metavar="FILE", help="The rows of the period, in order, as for study.")
@common.profiles
@common.step_minutes
@click.option(
    "--objective",
    type=click.Choice(["loss", "supply", "curtailment"]),
    default="loss",
    show_default=True,
    help="What to minimise.",
)
@common.vmin
@common.vmax
@common.ratings
@click.option("--max-tap-steps", type=int, metavar="N", help="Of all taps, between the rows.")
@click.option("--max-bank-steps", type=int, metavar="N", help="Of all capacitor banks.")
@click.option(
    "--range",
    "ranges",
    metavar="NAME=LEAST,MOST[,STEP]",
    multiple=True,
    callback=_ranges,
    help="Narrow or widen a kind of setting. Repeatable.",
)
@click.option("--gap", default=1e-3, show_default=True, help="Largest gap that counts as optimal.")
@click.option("--budget", default=60.0, show_default=True, help="Seconds for the search and bound.")
@common.kv
@common.out
@common.report
@common.encoding
@common.as_json
def settings(
    case: str,
    kv: float | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Choose settings for the regulator, capacitor and inverter controls of CASE."""
    inputs = [Path(name) for name in (case, options["scenarios"]) if name]
    common.refuse_overwriting(report, inputs)
    for path in [out / name for name in _FILES] if out else []:
        common.refuse_overwriting(path, inputs, "--out")
    with common.progress():
        common.start_engine(case)
        from opfrelax.studies.settings.api import settings as choose  # beside the engine

        net = common.read_timed(case, kv)[0]
        common.take_profiles([case], options)
        with naming(case, os_error=None):
            result = choose(net, **options)
        limits = [options[side] for side in ("vmin", "vmax") if options[side] is not None]
        files = _files(result, case, out, report, limits)
    if as_json:
        common.print_json(result.to_dict())
    else:
        click.echo(_summary(result))
    from opfrelax.io.output import write_text

    write_text(files)  # last: a folder that cannot be written must not cost the answer
    if result.status not in ("optimal", "feasible"):
        click.get_current_context().exit(1)


_FILES = ("settings.csv", "rows.csv", "rows_as_found.csv", "settings.dss")


def _files(
    result: "ControlSettings", case: str, out: Path | None, report: Path | None, limits: list[float]
) -> dict[Path, str]:
    from opfrelax.io.files import is_opendss
    from opfrelax.io.output import to_csv

    files = {}
    if out:
        texts = [*map(to_csv, (result.settings, result.rows, result.rows_as_found))]
        texts += [result.to_dss()] if is_opendss(case) else []
        files = {out / name: text for name, text in zip(_FILES, texts, strict=False)}
    if report:
        from opfrelax.plot.settings_report import settings_report

        files[report] = settings_report(result, limits)
    return files


def _summary(result: "ControlSettings") -> str:
    changed = result.settings[result.settings["before"] != result.settings["after"]]
    parts = [
        summary.fact_lines([summary.network_fact(result.network), ("Status", result.status)]),
        summary.table("Over the period", result.comparison()),
        summary.paragraph(result.message),
        summary.table("Settings that change", changed, 40) or "No setting changes.",
    ]
    return summary.page(parts, result.notes)
