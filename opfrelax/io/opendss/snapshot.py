"""The final solve, which settles taps, capacitor states and the output of devices."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import compress

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.connections import is_disconnected
from opfrelax.io.opendss.engine import Element, Engine, EngineError
from opfrelax.io.opendss.kinds import DISPATCHERS, GENERATORS, MODELLED
from opfrelax.io.opendss.linear import conductors
from opfrelax.io.opendss.syntax import disabling

CONTROLS_UNSETTLED = 485  # the engine's error number
UNSETTLED = "OpenDSS's controls did not settle: they are as its last step left them."

_TOLERANCES = (1e-10, 1e-7, 1e-4)  # rounding keeps some ungrounded circuits from the first
_FOR_STEPS = 1e-7  # a thousandth of the tolerance at which OpenDSS lets them act by default
_ITERATIONS = 200
_REUSE_MATRIX = 1
CONTROLS_OFF, _CONTROLS_STATIC = -1, 0


def solve_snapshot(engine: Engine, notes: list[str]) -> float | None:
    """The tolerance that the solution meets, or None if there is no solution."""
    prepare(engine)
    if engine.call("Solution_Get_ControlMode") != CONTROLS_OFF:
        engine.call("Solution_Set_ControlMode", _CONTROLS_STATIC)  # the others wait for a clock
    return _solve(engine, notes)


def solve_without_generation(engine: Engine, notes: list[str]) -> float | None:
    """Solve a circuit that has no solution with its generators on. They stay disabled."""
    generators = engine.elements(*GENERATORS)
    for element in generators:
        element.terminals  # noqa: B018  # the engine forgets those of a disabled element
        engine.run(disabling(element.name))
    engine.call("YMatrix_Set_SolutionInitialized", False)
    if generators and (tolerance := _solve(engine, notes)) is not None:
        notes.append(
            "OpenDSS's power flow does not converge with the generation on. Taps and capacitors "
            "are as its controls set them without it, and each device gives what it is set to."
        )
        return tolerance
    notes.append(
        "OpenDSS's power flow did not converge, so its controls may not have acted, and the "
        "network could not be checked against its solution."
    )
    return None


def _solve(engine: Engine, notes: list[str]) -> float | None:
    # A tap that moves then changes its own entries of the engine's matrix, and not all of them.
    engine.call("YMatrix_Set_SolverOptions", _REUSE_MATRIX)
    try:
        if _only_steps(engine):
            _converges(engine, _FOR_STEPS, notes)
        for tolerance in _TOLERANCES:
            if _converges(engine, tolerance, notes):
                return tolerance if _is_solution(engine) else None
        return None
    finally:
        engine.call("YMatrix_Set_SolverOptions", 0)


def _only_steps(engine: Engine) -> bool:
    """Whether the controls move taps or banks and nothing else. Those need fewer digits."""
    stepping = engine.elements("regcontrol", "capcontrol")
    acting = engine.call("Solution_Get_ControlMode") != CONTROLS_OFF
    return bool(acting and stepping) and not any(map(engine.elements, DISPATCHERS))


def _converges(engine: Engine, tolerance: float, notes: list[str]) -> bool:
    engine.call("Solution_Set_Tolerance", tolerance)
    try:
        engine.run("solve")
    except EngineError as error:
        if error.number != CONTROLS_UNSETTLED:
            raise InputError(f"OpenDSS cannot solve the circuit: {error}") from None
        notes.append(UNSETTLED)
        engine.call("Solution_Set_ControlMode", CONTROLS_OFF)
        engine.run("solve")
    return bool(engine.call("Solution_Get_Converged"))


def _is_solution(engine: Engine) -> bool:
    """Check the currents at the source: with a singular matrix the engine "converges" on junk.

    An inverter that gives nothing, alone on a node, is enough for that.
    """
    volts = np.array(engine.floats("Circuit_Get_AllBusVolts")).view(complex)
    if not (abs(volts.view(float)) < 1e30).all():
        return False
    source = engine.elements("vsource")[0]
    bus = source.terminals[0][0]
    total: dict[int, complex] = defaultdict(complex)
    for element in _on_bus(engine, bus):
        for (at, node), amps in zip(conductors(element), element.amps().tolist(), strict=True):
            total[node] += amps * (at == bus and node > 0)
    short_circuit = 1e3 * source.number("basekv") * abs(source.admittance()).max()
    return bool(max(map(abs, total.values())) <= 1e-2 * short_circuit)


def _on_bus(engine: Engine, bus: str) -> Iterator[Element]:
    for elements in map(engine.elements, MODELLED):
        for element, terminals in zip(elements, Batch(elements).terminals(), strict=True):
            if bus in dict(terminals) and element.integer("enabled"):
                yield element


def prepare(engine: Engine) -> None:
    """Builds the circuit without its open loads and devices, and allows long solves."""
    for limit in ("MaxIterations", "MaxControlIterations"):
        engine.call(f"Solution_Set_{limit}", max(engine.call(f"Solution_Get_{limit}"), _ITERATIONS))
    try:
        engine.run("buildy")  # a load's admittance, which is read later, lags behind LoadMult
        _disable_open_devices(engine)
    except EngineError as error:
        raise InputError(f"OpenDSS cannot build the circuit: {error}") from None


def _disable_open_devices(engine: Engine) -> None:
    """Disable opened loads and devices, whose arbitrary currents also spoil earlier solves."""
    for kind in ("load", *GENERATORS):
        batch = Batch(engine.current_elements(kind))
        for element in compress(batch.elements, batch.has_open(0)):
            if is_disconnected(element):
                engine.run(disabling(element.name))
                engine.call("YMatrix_Set_SolutionInitialized", False)
