"""Turns a solver's multipliers into those that `proof/checker.py` takes.

Nothing here can make a proof false. A mistake only makes it prove less.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.limits import AngleLimits
from opfrelax.problem.network_limits import source_terminals
from opfrelax.proof import checker
from opfrelax.proof.duals import Duals
from opfrelax.proof.statement import LIST_OF, Record, pairs
from opfrelax.ranges.polar import PolarRanges

_CLOSE = 1e-7  # of the claim: a bound this near it is not improved on
_SLACKS = 10.0 ** np.arange(-8, 3)  # of the objective: what the caps on currents may cost
_STIFFNESSES = (0.3, 0.03, 3.0)  # in units of a port's price over its size


def best(
    point: checker.StatedPoint, sets: Iterable[Duals], claim: float
) -> tuple[Record | None, float]:
    """Return the first multipliers that prove the claim, or else those that prove most."""
    found: tuple[Record | None, float] = None, -math.inf
    for multipliers, bound in _attempts(point, sets, max(abs(claim), abs(point.objective()))):
        if bound > found[1]:
            found = multipliers, bound
        if bound >= claim - _CLOSE * abs(claim) - 1e-10:
            break
    return found


def _attempts(
    point: checker.StatedPoint, sets: Iterable[Duals], size: float
) -> Iterator[tuple[Record, float]]:
    """A solver's multipliers leave the quadratic a hair short of convex, or flat where two ports
    share a node. So each set is tried with more and more of the terms that add curvature.
    """

    def attempt(plain: checker.Lagrangian, slack: float, stiffness: float) -> tuple[Record, float]:
        multipliers = plain.multipliers | _curvature(plain, slack * (size or 1e-3), stiffness)
        return multipliers, checker.Lagrangian(point, multipliers).least()

    plains = [checker.Lagrangian(point, _translated(point, duals)) for duals in sets]
    for plain in plains:
        yield from (attempt(plain, _SLACKS[0], stiffness) for stiffness in (0, *_STIFFNESSES))
    for plain in plains:
        before = -math.inf
        for slack in _SLACKS[1:]:
            yield (latest := attempt(plain, slack, 0))
            if latest[1] < before:
                break
            before = latest[1]


def _curvature(plain: checker.Lagrangian, slack: float, stiffness: float) -> Record:
    point, count = plain.point, max(len(plain.most), 1)
    typical = abs(point.drawn).sum() / count or 1.0
    most, price = plain.most.clip(1e-4 * typical), checker.numbers(plain.multipliers["ports"])
    tau = np.zeros((len(most), 2))
    scale = stiffness * (abs(price) + (abs(price).sum() / count or 1.0)) / most
    for k, port in enumerate(point.circuit.ports if stiffness else ()):
        now, slope = -point.drawn[k], plain.slopes[k]
        sides = checker.ranges(port, 0)[0], (now.real, now.imag), (slope.real, slope.imag)
        for side, ((low, high), power, worth) in enumerate(zip(*sides, strict=True)):
            if low == high:
                tau[k, side] = scale[k]
            elif abs(power - (low if worth > 0 else high)) < 1e-6 * (high - low) < math.inf:
                tau[k, side] = min(scale[k], abs(worth) / (high - low) / 2)  # it stays at its end
    return {"port_currents": (slack / count / most**2).tolist(), "port_stiffness": tau.tolist()}


def _translated(point: checker.StatedPoint, duals: Duals) -> Record:
    network, count = point.circuit.network, len(point.circuit.ports)
    multipliers = _of_limits(network, duals)
    own_links = len(multipliers["links"])
    multipliers["links"] += [0.0] * (len(network["links"]) - own_links)
    multipliers |= {"port_currents": [0.0] * count, "port_stiffness": [[0.0, 0.0]] * count}
    multipliers |= {"ports": pairs(duals.ports / network["kva"])}
    multipliers["units"] = [[0.0, 0.0]] * len(point.units)

    def charge() -> Array:
        return np.array(checker.Lagrangian(point, multipliers).charge)

    multipliers["units"] = list(_marginal_costs(network, duals, charge()))
    price, sources = checker.numbers(multipliers["ports"]), len(network["sources"])
    outputs = price[len(network["loads"]) :]
    slope = charge() - np.append(np.zeros(sources), outputs)
    for k, link in list(enumerate(network["links"]))[own_links:]:
        # A tie holds its last output to the others, so that output need have no slope of its own.
        place, a, b = link["terms"][-1]
        weight = multipliers["links"][k] = -float(slope[place].imag if b else slope[place].real)
        for place, a, b in link["terms"]:
            slope[place] += weight * complex(a, b)
    for k, (output, own) in enumerate(zip(network["outputs"], charge()[sources:], strict=True)):
        # Toward an end that it does not have, an output can have no slope at all.
        p = _toward_ends(outputs[k].real, own.real, *checker.span(output, "kw"))
        q = _toward_ends(outputs[k].imag, own.imag, *checker.span(output, "kvar"))
        outputs[k] = complex(p, q)
    return multipliers | {"ports": pairs(price)}


def _toward_ends(price: float, level: float, low: float, high: float) -> float:
    """Below `level`, an output would go to its low end, and above that to its high one."""
    return level if math.isinf(low if price < level else high) else price


def _of_limits(network: Record, duals: Duals) -> Record:
    opf, kva = duals.opf, network["kva"]
    multipliers: Record = {name: [] for name in LIST_OF.values()}
    for family, rows in zip(opf.limits, opf.formulated.limit_rows, strict=True):
        own, name = duals.rows[rows], LIST_OF.get(family.kind)
        if isinstance(family, AngleLimits):
            own = _of_angles(family, own, network["angles"], duals)
        elif name == "powers":
            own = own.reshape(2, -1).T
        elif name == "currents":
            own = own / kva**2
        if name:
            multipliers[name] += own.tolist()
    sources = np.zeros(len(opf.circuit.net.sources))
    has_row = [not (source.adjustable and source.ideal) for source in opf.circuit.net.sources]
    sources[has_row] = duals.rows[opf.formulated.source_rows]
    multipliers["voltages"] += sources.tolist()
    multipliers["voltages"] += [0.0] * (len(network["voltages"]) - len(multipliers["voltages"]))
    return multipliers


def _of_angles(family: AngleLimits, rows: Array, stated: list[Record], duals: Duals) -> Array:
    """For each limit: on its upper edge, its lower edge, and its two cuts."""
    own, (lower, upper) = np.zeros((4, len(stated))), family.edges
    own[:2][np.isfinite([upper, lower])] = abs(rows)
    if len(duals.sector_cuts):
        ranges = PolarRanges.of(duals.opf)
        widest_first = sorted(range(len(stated)), key=lambda k: family.low[k] - family.high[k])
        limit = {frozenset(stated[k]["nodes"]): k for k in widest_first}
        links = [limit[frozenset(pair)] for pair in ranges.nodes[:, ranges.known].T.tolist()]
        own[2:, links] = abs(duals.sector_cuts).reshape(2, -1)
    return own.T


def _marginal_costs(network: Record, duals: Duals, by_links: Array) -> Iterator[list[float]]:
    """The Lagrangian's weight on each source's and device's power, less the links' part."""
    opf, kva, count = duals.opf, network["kva"], len(network["sources"])
    weights, controls = opf.program.weights(duals.rows) / kva, opf.formulated.controls
    into = weights[opf.formulated.conductor_power.matrix.indices]
    terminal = source_terminals(opf.circuit, np.arange(count))
    prices = [-into[terminal == k].mean().conjugate() - by_links[k] for k in range(count)]
    on_scalars = np.append(weights[opf.program.scalars.atom].real, 0)
    given = on_scalars[controls.p_index] + 1j * on_scalars[controls.q_index] - by_links[count:]
    prices += [given[d["outputs"]].mean() if d["outputs"] else 0j for d in network["devices"]]
    for unit, price in zip([*network["sources"], *network["devices"]], prices, strict=True):
        yield [_within_cost(unit, "kw", price.real), _within_cost(unit, "kvar", price.imag)]


def _within_cost(unit: Record, name: str, price: float) -> float:
    """Toward an open end of its range, a cost less price·P must not fall for ever."""
    cost = unit.get(f"{name}_cost", {"polynomial": [0]})
    if "points" in cost:
        x, y = np.array(cost["points"]).T
        first, last = (np.diff(y) / np.diff(x))[[0, -1]]
    elif any(cost["polynomial"][2:]):
        return float(price)
    else:
        first = last = [*cost["polynomial"], 0][1]
    low, high = checker.span(unit, name)
    price = max(price, first) if math.isinf(low) else price
    return float(min(price, last) if math.isinf(high) else price)
