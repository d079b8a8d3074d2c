"""`opfrelax check`, and the option of `solve` that writes what it reads."""

from pathlib import Path
from typing import Any

import click

import opfrelax
from opfrelax.cli import common, summary

proof = click.option(
    "--proof",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write a proof here, for `opfrelax check`.",
)


def write_proof(result: Any, path: Path | None) -> None:
    if path and result.feasible:
        result.write_proof(path)
    elif path:
        click.echo(summary.printable(f"{path} was not written: a proof needs a point."), err=True)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@common.as_json
def check(file: Path, as_json: bool) -> None:
    """Recompute the point and the bound of a proof, from FILE alone.

    Exits with 1 if the file refutes itself.
    """
    outcome = opfrelax.check(file)
    if as_json:
        common.print_json(outcome.to_dict())
    else:
        click.echo("\n".join(map(summary.printable, str(outcome).split("\n"))))
    if outcome.holds is False:
        click.get_current_context().exit(1)
