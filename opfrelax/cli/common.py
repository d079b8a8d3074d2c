"""Options and steps that several commands share."""

import ctypes
import json
import logging
import os
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Any

import click

from opfrelax.errors import InputError

if TYPE_CHECKING:
    from opfrelax.network.model import Network

_QUIET_SECONDS, _REMINDER_SECONDS = 3.0, 15.0


def _assume(context: click.Context, option: click.Parameter, name: str | None) -> None:
    if name is not None:
        from opfrelax.io.parsing.text import assuming

        context.with_resource(assuming(name))


def words(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    return tuple(filter(None, map(str.strip, ",".join(texts).split(","))))


case = click.argument("case")
encoding = click.option(
    "--encoding",
    metavar="NAME",
    callback=_assume,
    expose_value=False,
    help="Of files that are not Unicode.  [default: cp1252]",
)
kv = click.option("--kv", type=float, help="Line-to-line base kV, for a table that states none.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and no more.")
vmin = click.option("--vmin", type=float, help="Lowest voltage, pu.  [default: the file's, or 0.9]")
vmax = click.option(
    "--vmax", type=float, help="Highest voltage, pu.  [default: the file's, or 1.1]"
)
objective = click.option(
    "--objective",
    type=click.Choice(["loss", "cost", "curtailment", "supply"]),
    help="What to minimise.  [default: cost if the file has costs, or else loss]",
)
objective_or_shed = click.option(
    "--objective",
    type=click.Choice(["loss", "cost", "curtailment", "supply", "shed"]),
    help="What to minimise.  [default: cost if the file has costs, or else loss]",
)
fairness = click.option(
    "--fairness",
    type=click.Choice(["equal", "max-min"]),
    help="How curtailment or shedding is shared.  [default: for the least total]",
)
priorities = click.option(
    "--priorities",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="For shedding: a table of load, with priority or sheddable.",
)
discrete = click.option(
    "--discrete",
    metavar="LIST",
    multiple=True,
    callback=words,
    help="What moves in steps: capacitors, loads, taps, switches or names, with commas between.",
)
locked = click.option(
    "--locked",
    metavar="NAME",
    multiple=True,
    help="A switch or tap that stays as it is. Repeatable.",
)
controls = click.option(
    "--controls",
    type=click.Choice(["held", "local"]),
    default="held",
    show_default=True,
    help="With local, the file's regulator, capacitor and inverter controls act.",
)
dispatch = click.option(
    "--dispatch",
    metavar="LIST",
    multiple=True,
    callback=lambda context, option, texts: words(context, option, texts) if texts else None,
    help="What may move: all, none, capacitors, generators, inverters, solar, loads, sources, taps "
    "or names.  [default: all; with local controls, what none drives, less capacitors]",
)
ganged = click.option("--ganged", is_flag=True, help="Move the phases of each device together.")
ratings = click.option("--ratings", is_flag=True, help="Keep within the ratings in the file.")
max_tap_steps = click.option(
    "--max-tap-steps", type=int, metavar="N", help="Schedule the taps, in at most N steps."
)
max_bank_steps = click.option(
    "--max-bank-steps", type=int, metavar="N", help="Schedule the capacitors, in at most N steps."
)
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
profiles = click.option(
    "--profiles",
    type=click.Choice(["daily", "yearly"]),
    help="Follow the file's own load shapes, or SimBench's profiles.",
)
step_minutes = click.option(
    "--step-minutes", type=float, metavar="N", help="Average the profiles over steps this long."
)
out = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write tables here.",
)
report = click.option(
    "--report", type=click.Path(dir_okay=False, path_type=Path), help="Write one HTML page here."
)


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def refuse_overwriting(
    path: Path | None, inputs: Iterable[str | Path | None], option: str = "--report"
) -> None:
    given = (Path(name) for name in inputs if name)
    if path and path.exists() and any(own.exists() and path.samefile(own) for own in given):
        other = "folder" if option == "--out" else "name"
        raise InputError(f"{path}: {option} would write over this input; choose another {other}")


def write_tables(folder: Path, tables: Mapping[str, Any], inputs: Sequence[Path]) -> None:
    """As CSV files, all or none, and never over one of the `inputs`."""
    from opfrelax.io.output import to_csv, write_text

    files = {folder / f"{name}.csv": to_csv(table) for name, table in tables.items()}
    for path in files:
        refuse_overwriting(path, inputs, "--out")
    write_text(files)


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


def take_profiles(cases: Sequence[str], options: dict[str, Any]) -> None:
    """Turns the options --profiles and --step-minutes into the scenarios."""
    kind, step = options.pop("profiles", None), options.pop("step_minutes", None)
    if kind is None and step is not None:
        raise click.UsageError("--step-minutes needs --profiles")
    if kind is not None:
        if len(cases) != 1 or options.get("scenarios") is not None:
            raise click.UsageError("--profiles is for one CASE, and does not go with --scenarios")
        from opfrelax.studies.profiles import profiles_apart

        options["scenarios"] = profiles_apart(cases[0], kind, step)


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
def _stdout_to_stderr() -> Iterator[None]:
    """Solvers print banners and logs, from Python and from C, and stdout is for the answer."""
    kept = None
    with suppress(OSError):  # either may be closed
        kept = os.dup(1)
        os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        with suppress(OSError, AttributeError):
            ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)
        if kept is not None:
            os.dup2(kept, 1)
            os.close(kept)


@contextmanager
def progress() -> Iterator[None]:
    logger, handler = logging.getLogger("opfrelax"), _Progress()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    threading.Thread(target=handler.remind, daemon=True).start()
    try:
        with _stdout_to_stderr():
            yield
    finally:
        handler.done.set()
        logger.removeHandler(handler)
        logger.setLevel(level)
