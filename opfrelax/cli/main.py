"""The `opfrelax` command. Nothing heavy is imported until a command runs."""

import errno
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

import click

from opfrelax.cli import (
    certify,
    check,
    compare,
    envelopes,
    hosting,
    networks,
    schedule,
    settings,
    solve,
    study,
)
from opfrelax.cli.summary import printable
from opfrelax.errors import ConvergenceError, InputError


class _Commands(click.Group):
    """Turns our errors into one message and an exit code."""

    def main(self, *args: Any, **options: Any) -> Any:
        try:
            return super().main(*args, **options)
        except OSError as error:  # files are named where they are read and written; stdout is not
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename
            cause = f"cannot write the output: {error.strerror}" if full else error
            with suppress(OSError):
                click.echo(printable(f"error: {cause}"), err=True)
            for stream in filter(None, (sys.stdout, sys.stderr)):
                _drop_unwritten(stream)
            sys.exit(2)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, ConvergenceError, MemoryError) as error:
            click.echo(printable(f"error: {str(error) or 'out of memory'}"), err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


def _drop_unwritten(stream: TextIO) -> None:
    """Python would try it again on leaving, and print that failure too."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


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
    compare.compare,
    check.check,
    schedule.schedule,
    study.study,
    hosting.hosting,
    envelopes.envelopes,
    settings.settings,
    networks.convert,
    networks.cases,
):
    main.add_command(command)
