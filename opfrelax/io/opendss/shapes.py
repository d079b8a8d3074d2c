"""OpenDSS's own daily or yearly run, as the columns of a scenario table.

The shapes only decide the steps. What each load and device does in them is read from the engine.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from opfrelax._words import listed
from opfrelax.errors import InputError, naming
from opfrelax.io.opendss.device_series import device_columns
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import GENERATORS
from opfrelax.io.opendss.load_series import load_columns
from opfrelax.io.opendss.loads import ADMITTANCE
from opfrelax.io.opendss.reader import compiled
from opfrelax.io.opendss.snapshot import prepare
from opfrelax.io.opendss.time_steps import TimeSteps, shapes_of
from opfrelax.io.series import ShapeSeries

_DAY = 86400.0


def read_shapes(master: str, kind: str) -> ShapeSeries:
    with naming(path := Path(master)), compiled(path) as (engine, _):
        prepare(engine)
        steps, notes = _steps(_shapes(engine, kind), kind)
        notes += _left_out(engine, kind)
        devices = device_columns(engine, steps, path, notes)
        loads = load_columns(engine, steps)  # last, since it takes the circuit apart
        if not loads and not devices:
            raise InputError(f"no load or device changes in OpenDSS's {kind} run")
        return ShapeSeries(loads | devices, steps.seconds, None, notes)


def _shapes(engine: Engine, kind: str) -> list[Element]:
    owners = engine.elements("load", *GENERATORS, "storagecontroller")
    shapes = {shape.name: shape for owner in owners for shape in shapes_of(owner, kind)}
    modes = {e.text("dispmode") for e in engine.elements("generator", "storage")}
    for mode, own, option in (
        ("price", "priceshape", "pricecurve"),
        ("loadlevel", "loadshape", f"default{kind}"),
    ):
        if mode in modes and (shape := engine.named(own, engine.option(option))):
            shapes[shape.name] = shape
    return [shape for shape in shapes.values() if shape.integer("npts") > 1]


def _steps(shapes: Sequence[Element], kind: str) -> tuple[TimeSteps, list[str]]:
    """At the finest shape's step, for a day or for the longest shape."""
    if not shapes:
        other = "yearly" if kind == "daily" else "daily"
        raise InputError(f"no load or device follows a {kind} shape; it may have {other} ones")
    own_steps, lengths = zip(*map(_step_and_length, shapes), strict=True)
    step, longest = min(own_steps), max(lengths)
    if step <= 0:
        raise InputError("a shape's interval is under a microsecond")
    cut = kind == "daily" and longest > _DAY + step / 2
    count = max(round((_DAY if kind == "daily" else longest) / step), 1)
    notes = ["Daily shapes that are longer than a day are cut to 24 hours."] * cut
    return TimeSteps(kind, step, count), notes


def _step_and_length(shape: Element) -> tuple[float, float]:
    """In seconds. The step is the longest that meets every point."""
    if (interval := shape.number("interval")) > 0:
        return round(3600 * interval, 6), 3600 * interval * shape.integer("npts")
    seconds = 3600 * np.array(shape.numbers("hour"))
    if not (np.diff(seconds) > 0).any():
        raise InputError(f"{shape.name} has neither an interval nor hours that rise")
    return float(np.gcd.reduce(np.rint(seconds).astype(int)) or 1), float(seconds.max())


def _left_out(engine: Engine, kind: str) -> Iterator[str]:
    sources = engine.elements("vsource", "isource")
    if shaped := [source.name for source in sources if source.is_linked(kind)]:
        yield f"The shapes of sources are not used: {listed(shaped)}."
    if curved := [load.name for load in engine.elements("load") if load.is_linked("cvrcurve")]:
        yield f"CVR curves are not used: {listed(curved)}."
    if engine.call("Solution_Get_LoadModel") == ADMITTANCE:
        yield "Loads follow their shapes, which with LoadModel=Admittance they do not in OpenDSS."
    if stepping := [control.name for control in engine.elements("regcontrol", "capcontrol")]:
        yield (
            "Regulator and capacitor controls act from step to step only with local controls: "
            f"{listed(stepping, len(stepping))}."
        )
