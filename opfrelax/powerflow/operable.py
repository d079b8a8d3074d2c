"""Whether a solver's own solution is the one that a simulator reaches from its set-points."""

from dataclasses import replace

from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.fixed_point import TOLERANCE
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses

_SAME = 1e-6  # pu, across every port
_ROUGH = 1e-8  # enough to tell, except by the nose


def operable_flow(flow: Flow) -> Flow | None:
    """What a simulator reaches from the set-points of `flow`: `flow` itself, if it is operable."""
    if flow.operable:
        return flow
    for tolerance in (_ROUGH, TOLERANCE):
        if (reached := _simulated(flow, tolerance)) is None:
            return None
        if _same(flow, reached):
            return replace(flow, operable=True)
    return reached


def _simulated(flow: Flow, tolerance: float) -> Flow | None:
    """Solve from cold, with generators that hold a voltage holding that of `flow`.

    Their kvar alone would not do: a sound state of a grid can lie past the nose of the equations
    in which every bus has a fixed kvar. It serves where the held equations have no solution, as
    behind a line without reactance.
    """
    held = HeldBuses.at(flow)
    for buses in (held, None) if held else (None,):
        try:
            reached = solve_flow(flow.ports, flow.setpoints, None, buses, tolerance)
        except ConvergenceError:
            continue
        if buses is held or _same(flow, reached):
            return replace(reached, operable=True)
    return None


def _same(flow: Flow, other: Flow) -> bool:
    """Whether the ports' voltages agree. They settle the currents, and so the whole state."""
    return bool(abs(flow.across - other.across).max(initial=0) <= _SAME)
