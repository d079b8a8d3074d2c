"""The nonlinear power flow: a forward-backward sweep, and Newton's method where that fails."""

from opfrelax._arrays import Array
from opfrelax.network.ports import Ports, Setpoints
from opfrelax.powerflow.fixed_point import TOLERANCE, fixed_point
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.newton import HeldBuses, newton


def solve_flow(
    ports: Ports,
    setpoints: Setpoints,
    start: Array | None = None,
    held: HeldBuses | None = None,
    tolerance: float = TOLERANCE,
) -> Flow:
    """The power flow at `setpoints`, from the state `start` if there is one."""
    circuit, nodes = ports.circuit, ports.circuit.nodes
    excitation, factors = circuit.excitation(setpoints.source), circuit.factors

    def sweep(across: Array) -> Array:
        """Sum currents toward the source, and drop voltages away from it."""
        state: Array = factors.solve(
            excitation - ports.drawn_from @ ports.current(across, setpoints)
        )
        return state

    # A transmission mesh can lead the sweep to another solution; Newton keeps to the nearest.
    meshed = len(circuit.series_element) > nodes.count - len(nodes.internal)
    if held is None and not (meshed and circuit.net.kind == "single-phase"):
        guess = factors.solve(excitation) if start is None else start
        state = fixed_point(sweep, ports.across, guess, 1.0, tolerance)
        if state is not None:
            return Flow(ports, setpoints, state)
    return newton(ports, setpoints, start, held)
