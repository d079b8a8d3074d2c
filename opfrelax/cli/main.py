"""The `opfrelax` command. Nothing heavy is imported until a command runs."""

import sys
from typing import Any

import click

from opfrelax.cli import certify, envelopes, networks, schedule, solve, study
from opfrelax.cli.summary import printable
from opfrelax.errors import ConvergenceError, InputError


class _Commands(click.Group):
    """Turns our errors into one message and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, ConvergenceError, MemoryError) as error:
            click.echo(printable(f"error: {str(error) or 'out of memory'}"), err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="opfrelax")
def main() -> None:
    """Optimal power flow with confirmed set-points, a true lower bound, and the gap.

    CASE is a bundled name (see `opfrelax cases`) or a network file: an OpenDSS master, a
    MATPOWER case, pandapower or opfrelax JSON, a workbook, or CSV tables.

    Exit codes: 0 with an answer, 1 if infeasible or failed, 2 for bad input.
    """
    for stream in (sys.stdout, sys.stderr):  # a name may not fit the terminal's encoding
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")


for command in (
    solve.solve,
    solve.powerflow,
    certify.certify,
    schedule.schedule,
    study.study,
    envelopes.envelopes,
    networks.convert,
    networks.cases,
):
    main.add_command(command)
