"""The nonlinear power flow: a forward-backward sweep, and Newton's method where that fails."""

import numpy as np

from opfrelax._arrays import Array
from opfrelax.network.ports import Ports, Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.newton import HeldBuses, newton

TOLERANCE = 1e-13  # per unit
NOISE = 1e-9  # an ungrounded system's common voltage is only known about this well
_MOST_SWEEPS = 200


def solve_flow(
    ports: Ports, setpoints: Setpoints, start: Array | None = None, held: HeldBuses | None = None
) -> Flow:
    """The power flow at `setpoints`, from the state `start` if there is one."""
    circuit = ports.circuit
    # On a mesh the sweep can settle on a low-voltage solution; Newton keeps to the nearest one.
    if held is None and (circuit.net.kind == "multiphase" or circuit.size < 2 * circuit.nodes.count):
        state = sweep(ports, setpoints, start)
        if state is not None:
            return Flow(ports, setpoints, state)
    return newton(ports, setpoints, start, held)


def sweep(ports: Ports, setpoints: Setpoints, start: Array | None = None) -> Array | None:
    """Sum currents toward the source and drop voltages away from it, until nothing moves."""
    circuit = ports.circuit
    excitation = circuit.excitation(setpoints.source)
    state: Array = circuit.factors.solve(excitation) if start is None else start
    across, best, stalled = ports.across @ state, np.inf, 0
    with np.errstate(all="ignore"):
        for _ in range(_MOST_SWEEPS):
            drawn = ports.drawn_from @ ports.current(across, setpoints)
            state = circuit.factors.solve(excitation - drawn)
            previous, across = across, ports.across @ state
            change = abs(across - previous).max(initial=0)
            best, stalled = (change, 0) if change < best else (best, stalled + 1)
            if change < TOLERANCE or (stalled and change < NOISE):
                return state
            if stalled > 5:
                break
    return None
