"""Takes the engine through a daily or yearly run, and finds the shapes that it follows."""

from collections.abc import Iterator
from typing import NamedTuple

from opfrelax.errors import InputError
from opfrelax.io.opendss.engine import Element, Engine, EngineError
from opfrelax.io.opendss.snapshot import CONTROLS_UNSETTLED

TOLERANCE = 1e-7


class TimeSteps(NamedTuple):
    kind: str  # "daily" or "yearly"
    seconds: float
    length: int

    def run(self, engine: Engine) -> Iterator[bool]:
        """Solves each step in turn, and yields whether it converged with its controls settled."""
        start = f"stepsize={self.seconds!r} number=1 hour=0 sec=0 demandinterval=no"
        engine.run(f"set mode={self.kind} {start} tolerance={TOLERANCE}")
        for k in range(self.length):
            try:
                engine.run("solve")  # unlike a call, a command goes on after unsettled controls
            except EngineError as error:
                if error.number != CONTROLS_UNSETTLED:
                    raise InputError(f"OpenDSS cannot solve step {k + 1}: {error}") from None
                yield False
            else:
                yield bool(engine.call("Solution_Get_Converged"))


def shapes_of(element: Element, kind: str) -> Iterator[Element]:
    """Yield the shapes that a load, a device or a storage controller follows."""
    if element.kind in ("load", "generator"):
        if element.text("status") != "fixed":
            yield from filter(None, [element.linked_element(kind, "loadshape")])
        return
    # The others take their daily shape for a year if they have no yearly one.
    for prefix, own in [("", "loadshape"), ("t", "tshape")][: 1 + (element.kind == "pvsystem")]:
        shapes = (element.linked_element(prefix + name, own) for name in (kind, "daily"))
        if shape := next(filter(None, shapes), None):
            yield shape
