"""The theorems' premises. Each check gives what stands in the way, or None if it holds."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from numpy.polynomial import Polynomial

from opfrelax._arrays import rank_in_group
from opfrelax.circuit.ports import limit
from opfrelax.circuit.topology import find_loop
from opfrelax.exactness.grid import Grid
from opfrelax.network.costs import Cost, PiecewiseCost
from opfrelax.network.devices import FlexibleLoad
from opfrelax.problem.controls import p_range
from opfrelax.problem.costs import is_written_exactly

Check: TypeAlias = Callable[[Grid], str | None]
_RATINGS = ("max_amps", "max_kva", "angle_min_deg", "angle_max_deg")
_NOMINAL = 1e-12  # a ratio this near to one differs from it by rounding only


def culprits(names: Iterable[str], fault: str) -> str | None:
    found = list(dict.fromkeys(names))
    more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    return f"{found[0]!r} {fault}{more}" if found else None


def radial(grid: Grid) -> str | None:
    c = grid.opf.circuit
    if name := find_loop(c):
        return f"{name!r} closes a loop"
    if len(c.series_element) > c.nodes.count - len(c.nodes.internal):
        return "some branches run in parallel; give each set as one line"
    return None


def plain_lines(grid: Grid) -> str | None:
    return culprits(map(grid.name, grid.not_lines), "is more than an impedance between two buses")


def one_fixed_source(grid: Grid) -> str | None:
    sources, limits = grid.opf.circuit.net.sources, grid.opf.voltages
    internal = grid.opf.circuit.nodes.internal
    free = np.flatnonzero(limits.low[internal] < limits.high[internal]).tolist()
    second = np.flatnonzero(rank_in_group(grid.island[grid.roots])).tolist()
    odd = (s.name for s in sources if not replace(s, z_ohm=0j).ideal)
    return (
        culprits(odd, "does not give a voltage to ground")
        or culprits((sources[k].name for k in second), "is a second source")
        or culprits((sources[k].name for k in free), "has an adjustable voltage")
    )


def positive_resistance(grid: Grid) -> str | None:
    return culprits(map(grid.name, grid.element[grid.z.real <= 0]), "has r ≤ 0")


def positive_impedance(grid: Grid) -> str | None:
    unfit = grid.element[grid.z.imag <= 0]
    return positive_resistance(grid) or culprits(map(grid.name, unfit), "has x ≤ 0")


def positive_lower_limits(grid: Grid) -> str | None:
    buses = np.flatnonzero(grid.branch_bus & (grid.v_low <= 0))
    return f"bus {grid.bus_name(buses[0])!r} has a vmin of 0" if buses.size else None


def no_shunts(grid: Grid) -> str | None:
    c = grid.opf.circuit
    shunted = c.conductor_element[abs(c.y).sum(axis=1) > 0]
    return culprits(map(grid.name, shunted), "has shunt admittance")


def no_taps(grid: Grid) -> str | None:
    """A phase shift is none: on a tree it turns the angles behind it, and changes nothing else."""
    c, entries = grid.opf.circuit, grid.opf.circuit.n.tocoo()
    tapped = c.series_element[entries.row[abs(abs(entries.data) - 1) > _NOMINAL]]
    return culprits(map(grid.name, tapped), "has an off-nominal ratio")


def _limited(grid: Grid, fields: Iterable[str], fault: str) -> str | None:
    parts = grid.opf.circuit.elements
    names = (p.name for field in fields for p in parts if getattr(p, field, None) is not None)
    return culprits(names, fault)


def no_line_limits(grid: Grid) -> str | None:
    fed = (d.name for d in grid.opf.circuit.net.devices if getattr(d, "dc_from", None))
    return _limited(grid, _RATINGS, "has a current, power or angle limit") or culprits(
        fed, "is the end of a DC line, which ties two injections together"
    )


def no_linear_limits(grid: Grid) -> str | None:
    return _limited(grid, ["max_linear_kw"], "has a limit on its linearised flow")


def constant_power(grid: Grid) -> str | None:
    ports = grid.opf.ports
    owners = ports.owner[ports.loads][ports.laws.varies]
    return culprits((ports.circuit.net.loads[k].name for k in owners), "depends on voltage")


def bounded_injections(grid: Grid) -> str | None:
    ports = grid.opf.ports
    endless = np.isinf(grid.port_most).any(axis=0) & grid.branch_bus[grid.bus[ports.plus]]
    names = (ports.circuit.net.devices[k].name for k in ports.owner[endless])
    return culprits(names, "has no upper limit on its kW or kvar")


def free_supply(grid: Grid) -> str | None:
    """Each proof lowers what the source supplies. Only a floor that can be reached stops that."""
    c = grid.opf.circuit
    for source, least in zip(c.net.sources, (grid.least_supply * c.kva).T, strict=True):
        limits = source.kw_min, source.kvar_min, source.kw_max, source.kvar_max
        if source.pq_limits:
            return f"{source.name!r} has a capability curve, which may bind"
        if not source.ideal and any(value is not None for value in limits):
            return f"{source.name!r} has limits behind an impedance, which are line limits"
        for unit, floor, reach in zip(("kW", "kvar"), limits, least, strict=False):
            if limit(floor, -np.inf) > reach:
                return f"{source.name!r} must supply at least {floor:g} {unit}, which may bind"
    return None


def rising_supply_cost(grid: Grid) -> str | None:
    """Loss is the sum of all injections, so there f₀(p) = p."""
    c = grid.opf.circuit
    if grid.opf.objective == "loss":
        return None
    if grid.opf.objective != "cost":
        return f"{grid.opf.objective} does not rise with the power that the source gives"
    for source, least in zip(c.net.sources, grid.least_supply[0] * c.kva, strict=True):
        if not source.ideal:
            return f"the loss in the impedance of {source.name!r} costs nothing"
        if source.kvar_cost and _slopes(source.kvar_cost, -np.inf, np.inf) != {0}:
            return f"{source.name!r} has a cost on kvar"
        low = max(least, limit(source.kw_min, -np.inf))
        if _slopes(source.cost, low, np.inf) != {1}:
            return f"the cost of {source.name!r} does not rise over all that it may supply"
    return None


def convex_costs(grid: Grid) -> str | None:
    """The relaxation takes any other cost's convex envelope, whose optimum may lie elsewhere."""
    net = grid.opf.circuit.net
    names = (
        part.name
        for part in ((*net.sources, *net.devices) if grid.opf.objective == "cost" else ())
        for field in ("cost", "kvar_cost")
        if not is_written_exactly(getattr(part, field, None))
    )
    return culprits(names, "has a cost that is not convex, or is of a degree above two")


def rising_device_costs(grid: Grid) -> str | None:
    ports, names = grid.opf.ports, []
    ranges = (bound * ports.circuit.kva for bound in p_range(ports.ranges))
    for k, low, high in zip(ports.owner[ports.devices], *ranges, strict=True):
        device = ports.circuit.net.devices[k]
        cost = getattr(device, "cost", None)
        if isinstance(device, FlexibleLoad):  # its cost is on what it draws
            rises = _slopes(cost, -high, -low) == {-1}
        else:
            rises = _slopes(cost, low, high) == {1}
        if grid.opf.objective == "cost" and low < high and not rises:
            names.append(device.name)
    return culprits(names, "has a cost that does not rise with its injection")


def _slopes(cost: Cost | None, low: float, high: float) -> set[int]:
    """The signs of the cost's slope between `low` and `high`, leaving single points aside."""
    if cost is None:
        return {0}
    if isinstance(cost, PiecewiseCost):
        turns = [power for power, _ in cost.points]
    else:
        turns = Polynomial([*cost.coefficients, 0]).deriv().trim().roots().real.tolist()
    marks = sorted(
        {mark for mark in (low, high, *turns) if low <= mark <= high} - {np.inf, -np.inf}
    )
    marks = marks or [0.0]
    marks = [marks[0] - 1e3] * int(low == -np.inf) + marks + [marks[-1] + 1e3] * int(high == np.inf)
    return {int(np.sign(cost(b) - cost(a))) for a, b in pairwise(marks)}


def uniform_upper_limits(grid: Grid) -> str | None:
    buses = np.flatnonzero(grid.branch_bus)
    high, held = grid.v_high[buses], max(s.vm_pu for s in grid.opf.circuit.net.sources)
    if buses.size and high.min() < high.max():
        a, b = (grid.bus_name(buses[k]) for k in (high.argmin(), high.argmax()))
        return f"buses {a!r} and {b!r} differ in vmax"
    return f"the source's {held:g} pu is above vmax" if (high < held**2).any() else None


def every_bus_can_consume(grid: Grid) -> str | None:
    ports = grid.opf.ports
    curved = (d.name for d in ports.circuit.net.devices if getattr(d, "pq_limits", ()))
    if why := culprits(curved, "has a capability curve, which may keep its bus from drawing power"):
        return why
    least = grid.by_bus(np.append(-ports.laws.nominal.real, p_range(ports.ranges)[0]))
    buses = np.flatnonzero(grid.branch_bus & (least >= 0))
    more = f" (and {len(buses) - 1} more)" * (len(buses) > 1)
    return f"bus {grid.bus_name(buses[0])!r} cannot draw power{more}" if buses.size else None
