"""`opfrelax convert` and `opfrelax cases`."""

import click

import opfrelax
from opfrelax._words import counted
from opfrelax.cases import DESCRIPTIONS
from opfrelax.cli import common
from opfrelax.cli.summary import printable


@click.command()
@common.case
@click.argument("out")
@common.kv
@common.encoding
def convert(case: str, out: str, kv: float | None) -> None:
    """Save CASE in OUT: a .json file, an .xlsx workbook, or a folder of CSV tables."""
    net = common.read_timed(case, kv)[0]
    opfrelax.write(net, out)
    buses = counted(len(net.buses), "bus", "buses")
    branches = counted(len(net.branches), "branch", "branches")
    click.echo(printable(f"Wrote {out}: {buses}, {branches}."))


@click.command()
@common.as_json
def cases(as_json: bool) -> None:
    """List the bundled networks."""
    if as_json:
        common.print_json(DESCRIPTIONS)
    else:
        click.echo("\n".join(f"{name:13} {text}" for name, text in DESCRIPTIONS.items()))
