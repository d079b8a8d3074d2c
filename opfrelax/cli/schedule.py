"""`opfrelax schedule`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import opfrelax
from opfrelax._words import figure
from opfrelax.cli import common, summary

if TYPE_CHECKING:
    from opfrelax.scheduling.result import Schedule

EXAMPLE = Path(__file__).parents[1] / "scheduling" / "example"
_OBJECTIVES = ("flatten", "cost", "loss", "curtailment")
_METHODS = ("auto", "central", "distributed")


def _mapping(context: click.Context, option: click.Parameter, pairs: tuple[str, ...]) -> Any:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise click.BadParameter(f"{wrong[0]!r} is not NAME=HEADER, as in arrival=Plugged")
    return dict(pair.split("=", 1) for pair in pairs)


@click.command()
@click.argument("requests", required=False)
@click.option(
    "--base-load", metavar="FILE", help="A table of time and kw; its times are the slots."
)
@click.option("--example", is_flag=True, help="Use the bundled tables, whose buses are sce56's.")
@click.option("--network", metavar="CASE", help="Keep within this feeder's limits.")
@click.option("--batteries", metavar="FILE", help="A table of name, kw, kwh and more.")
@common.profiles
@click.option("--scenarios", metavar="FILE", help="Profiles for the network, as a table.")
@click.option("--max-kw", type=float, help="The site's limit on the total load.")
@click.option("--instant", is_flag=True, help="Keep the limits at every moment, not just as means.")
@click.option("--least-kw", type=float, help="A charger is off, or draws at least this.")
@click.option("--peak-price", type=float, help="For the objective cost: per kW of the peak.")
@click.option("--slot-minutes", type=float, help="Without a base load.  [default: 15]")
@click.option("--default-kw", type=float, help="The rate of requests that state none.")
@click.option(
    "--column",
    "columns",
    metavar="NAME=HEADER",
    multiple=True,
    callback=_mapping,
    help="Which header gives a column; may repeat.",
)
@click.option("--objective", type=click.Choice(_OBJECTIVES), default="flatten", show_default=True)
@click.option("--method", type=click.Choice(_METHODS), default="auto", show_default=True)
@click.option("--partial", is_flag=True, help="Skip bad rows, and serve as much as possible.")
@click.option(
    "--fairness", type=click.Choice(["equal", "max-min"]), help="How --partial shares a shortfall."
)
@click.option("--gap", type=float, help="Largest gap that counts as optimal.  [default: 1e-05]")
@common.loads
@common.vmin
@common.vmax
@common.ganged
@common.ratings
@common.max_tap_steps
@common.max_bank_steps
@common.kv
@click.option("--timezone", metavar="ZONE", help="For times with no offset, as in Europe/Berlin.")
@click.option("--day-first/--month-first", default=None, help="How to read dates like 01/02/2024.")
@common.out
@common.report
@common.encoding
@common.as_json
def schedule(
    requests: str | Path | None,
    base_load: str | Path | None,
    example: bool,
    network: str | None,
    kv: float | None,
    batteries: str | None,
    out: Path | None,
    report: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Schedule the charging REQUESTS so that the total load is as flat as it can be.

    REQUESTS is a CSV, xlsx or JSON table of arrival, departure, energy_kwh and max_kw; it may have
    id, min_kw, least_kw, bus and phase. Leave it out to schedule only batteries, or a network's
    storage.
    """
    if example:
        requests = requests or EXAMPLE / "requests.csv"
        base_load = base_load or EXAMPLE / "base_load.csv"
    if not (requests or batteries or network):
        raise click.UsageError("give REQUESTS, --batteries or --network, or try --example")
    if options["profiles"] and network is None:
        raise click.UsageError("--profiles needs --network")
    inputs = [Path(name) for name in (requests, base_load, batteries, options["scenarios"]) if name]
    common.refuse_overwriting(report, [*inputs, network])
    with common.progress():
        common.start_engine(network)
        solve = opfrelax.schedule  # loads beside the engine
        net = None if network is None else common.read_timed(network, kv)[0]
        common.take_profiles([network or ""], options)
        options["profiles"] = options.pop("scenarios")
        result = solve(requests, base_load, net, batteries=batteries or (), **options)
    if out is not None:
        _write(result, out, inputs)
    if as_json:
        common.print_json(result.to_dict())
    else:
        click.echo(_summary(result))
    if report is not None:
        from opfrelax.io.output import write_text
        from opfrelax.plot.report import html_report

        write_text({report: html_report(result)})
    if result.objective is None:
        click.get_current_context().exit(1)


def _write(result: "Schedule", folder: Path, inputs: list[Path]) -> None:
    """Every table is written, even if empty, so that none is left over from an earlier run."""
    import pandas as pd

    rates = result.rates.to_numpy().T
    load, slot = rates.nonzero()
    ids, times = result.rates.columns[load], result.rates.index[slot]
    tables = {
        "periods": result.periods,
        "schedule": pd.DataFrame({"id": ids, "time": times, "kw": rates[load, slot]}),
        "slots": result.slots.reset_index(),
        "delivered": result.requests.reset_index(),
        "storage": result.batteries,
        **{name: getattr(result, name) for name in ("devices", "buses", "limits")},
    }
    common.write_tables(folder, tables, inputs)


def _summary(result: "Schedule") -> str:
    from opfrelax._facts import load_facts, verdict  # loads pandas

    slots = result.slots.loc[:, result.slots.any()]
    short = result.requests[result.requests["shortfall_kwh"] > 0]
    limits = "Limits that cannot be met" if result.objective is None else "Binding limits"
    parts = [
        result.shortfall,
        summary.fact_lines(verdict(result) + load_facts(result) + _on_arrival(result)),
        summary.paragraph(result.message.removeprefix(result.shortfall).strip()),
        *(
            summary.table(title, table.astype({"time": str} if "time" in table else {}))
            for title, table in (
                ("Slots", slots.reset_index()),
                ("Short", short.reset_index()),
                (limits, result.limits),
            )
        ),
    ]
    return summary.page(parts, result.notes)


def _on_arrival(result: "Schedule") -> list[tuple[str, str]]:
    if result.requests.empty:
        return []
    table = result.comparison.dropna(axis=1)
    return [
        (label, f"{figure(own['scheduled'])}{unit}; {figure(own['on_arrival'])} on arrival")
        for name, label, unit in (("peak_kw", "Peak", " kW"), ("cost", "Cost", ""))
        if (own := table.get(name)) is not None
    ]
