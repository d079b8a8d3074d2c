"""The final solve, which settles taps, capacitor states and the output of devices."""

from opfrelax.errors import InputError
from opfrelax.io.opendss.connections import is_disconnected
from opfrelax.io.opendss.engine import Engine, EngineError
from opfrelax.io.opendss.syntax import literal

CONTROLS_UNSETTLED = 485  # the engine's error number

_TOLERANCES = (1e-10, 1e-7, 1e-4)  # rounding keeps some ungrounded circuits from the first
_ITERATIONS = 200
_CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
_SOLVED_STATE = ("generator", "pvsystem", "storage")


def solve_snapshot(engine: Engine, notes: list[str]) -> float | None:
    """The tolerance that the solution meets, or None if there is no solution."""
    _prepare(engine)
    for tolerance in _TOLERANCES:
        engine.call("Solution_Set_Tolerance", tolerance)
        try:
            engine.run("solve")
        except EngineError as error:
            if error.number != CONTROLS_UNSETTLED:
                raise InputError(f"OpenDSS cannot solve the circuit: {error}") from None
            notes.append("OpenDSS's controls did not settle: they are as its last step left them.")
            engine.call("Solution_Set_ControlMode", _CONTROLS_OFF)
            engine.run("solve")
        if engine.call("Solution_Get_Converged"):
            return tolerance
    for kind in _SOLVED_STATE:
        for device in engine.elements(kind):
            raise InputError(f"OpenDSS's power flow diverges, so {device.name} has no output")
    notes.append("OpenDSS's power flow did not converge, so its controls may not have acted.")
    return None


def _prepare(engine: Engine) -> None:
    for limit in ("MaxIterations", "MaxControlIterations"):
        engine.call(f"Solution_Set_{limit}", max(engine.call(f"Solution_Get_{limit}"), _ITERATIONS))
    if engine.call("Solution_Get_ControlMode") != _CONTROLS_OFF:
        engine.call("Solution_Set_ControlMode", _CONTROLS_STATIC)  # the others wait for a clock
    try:
        engine.run("buildy")  # a load's admittance, which is read later, lags behind LoadMult
        _disable_open_devices(engine)
    except EngineError as error:
        raise InputError(f"OpenDSS cannot build the circuit: {error}") from None


def _disable_open_devices(engine: Engine) -> None:
    """The engine gives an opened load an arbitrary current, which also spoils earlier solves."""
    for kind in ("load", *_SOLVED_STATE):
        for element in engine.current_elements(kind):
            if is_disconnected(element):
                engine.run(f"edit {literal(element.name)} enabled=no")
                engine.call("YMatrix_Set_SolutionInitialized", False)
