"""Options and steps that several commands share."""

import json
import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import click

from opfrelax.errors import InputError

if TYPE_CHECKING:
    from opfrelax.network.model import Network

_QUIET_SECONDS, _REMINDER_SECONDS = 3.0, 15.0

case = click.argument("case")
kv = click.option("--kv", type=float, help="Line-to-line base kV, for a table that states none.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and no more.")
vmin = click.option("--vmin", type=float, help="Lowest voltage, pu.  [default: the file's, or 0.9]")
vmax = click.option(
    "--vmax", type=float, help="Highest voltage, pu.  [default: the file's, or 1.1]"
)
objective = click.option(
    "--objective",
    type=click.Choice(["loss", "cost", "curtailment", "supply"]),
    help="What to minimise.  [default: cost if the file has costs]",
)
ganged = click.option("--ganged", is_flag=True, help="Move the phases of each device together.")
ratings = click.option("--ratings", is_flag=True, help="Keep within the ratings in the file.")
max_unbalance = click.option(
    "--max-unbalance",
    type=float,
    metavar="PERCENT",
    help="Most negative over positive sequence voltage, at each three-phase bus.",
)
loads = click.option(
    "--loads",
    type=click.Choice(["as-given", "constant-power"]),
    default="as-given",
    show_default=True,
    help="Keep each load's model, or use the thesis's: wye and constant power.",
)
out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write tables here.",
)


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def start_engine(*names: str | None) -> None:
    """If a case needs OpenDSS, start its process now, so that it loads while this one works."""
    from opfrelax.io import engine_process, files

    if any(map(files.is_opendss, names)):
        click.get_current_context().with_resource(engine_process.standing_by())


def read_timed(name: str, kv: float | None = None) -> tuple["Network", float]:
    started = perf_counter()
    logging.getLogger("opfrelax").info("reading %s", name)
    from opfrelax.io.files import read_each

    [net] = read_each([name], kv)
    if isinstance(net, InputError):
        raise net
    return net, perf_counter() - started


class _Progress(logging.Handler):
    """Says on stderr what is going on, but only once a run has proved long."""

    def __init__(self) -> None:
        super().__init__()
        self.started, self.doing, self.done = perf_counter(), "starting", threading.Event()
        self.shown = -_REMINDER_SECONDS

    def emit(self, record: logging.LogRecord) -> None:
        self.doing = record.getMessage()
        self.show(after=1.0)

    def show(self, after: float) -> None:
        elapsed = perf_counter() - self.started
        if elapsed >= _QUIET_SECONDS and elapsed - self.shown >= after:
            self.shown = elapsed
            click.echo(f"[{elapsed:4.0f} s] {self.doing}", err=True)

    def remind(self) -> None:
        while not self.done.wait(0.5):
            self.show(after=_REMINDER_SECONDS)


@contextmanager
def progress() -> Iterator[None]:
    logger, handler = logging.getLogger("opfrelax"), _Progress()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    threading.Thread(target=handler.remind, daemon=True).start()
    try:
        yield
    finally:
        handler.done.set()
        logger.removeHandler(handler)
        logger.setLevel(level)
