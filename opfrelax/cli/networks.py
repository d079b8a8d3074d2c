"""`opfrelax convert` and `opfrelax cases`."""

import click

import opfrelax
from opfrelax.cases import DESCRIPTIONS
from opfrelax.cli import common
from opfrelax.cli.summary import printable


@click.command()
@common.case
@click.argument("out")
@click.option("--kv", type=float, help="Line-to-line base voltage, for tables that state none.")
@common.encoding
def convert(case: str, out: str, kv: float | None) -> None:
    """Save CASE in OUT: a .json file, an .xlsx workbook, or a folder of CSV tables."""
    net = common.read_timed(case, kv)[0]
    opfrelax.write(net, out)
    click.echo(printable(f"Wrote {out}: {len(net.buses)} buses, {len(net.branches)} branches."))


@click.command()
@common.as_json
def cases(as_json: bool) -> None:
    """List the bundled networks."""
    if as_json:
        common.print_json(DESCRIPTIONS)
    else:
        click.echo("\n".join(f"{name:13} {text}" for name, text in DESCRIPTIONS.items()))
