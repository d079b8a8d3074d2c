"""A site limit that cannot carry all that is asked: the most that can be served under it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import ConvergenceError
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.central import Central
from opfrelax.scheduling.fleet import Fleet

GAP = 1e-11  # Clarabel's is on its own scaling, and the proof needs more digits than the value
_PSEUDO_WORTH = 0.5  # of a load that is known


def serve_most(central: Central, worth: Array) -> tuple[Central, Array, Array, float]:
    """The problem cut down to what can be met, and its rates, battery powers and bound.

    Where the load that cannot be moved is over the limit, the limit becomes that load.
    """
    rates, power = central.most_served(worth, GAP)
    fleet = replace(central.fleet, energy=rates.sum(axis=0))
    limit = np.maximum(central.limit, central.base + rates.sum(axis=1) + power.sum(axis=1))
    reduced = Central(central.base, fleet, central.storage, central.price, limit)
    with suppress(ConvergenceError):  # its limits leave it no interior
        best = reduced.solve(GAP)
        if not reduced.breaks(*best[:2]).any():
            return reduced, *best
    return reduced, rates, power, -np.inf


def plan_under(base: Array, fleet: Fleet, limit: Array, expected: float) -> Array:
    """The rates of (3.11) under a limit. The pseudo load gives way before any that is known."""
    slots, known = len(base), len(fleet)
    fleet = fleet.joined(Fleet.of(1, slots, expected, expected))
    central = Central(base, fleet, Storage.of([], slots, 1.0), None, limit)
    return serve_most(central, np.append(np.ones(known), _PSEUDO_WORTH))[1][:, :known]
