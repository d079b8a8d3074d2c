"""Recomputes a proof's point and bound from its network. It uses NumPy and SciPy, and no solver.

**The circuit.** x holds the node voltages V, the elements' series currents I and the currents J
that the ports (loads and devices) draw. Each element obeys N V = Z I, and draws Nᴴ I + Y V. With
Kirchhoff's current law, x = G u, where u is J and the sources' voltages.

**The problem.** All else is a *product* (a·x)·conj(b·x), or a sum of them. A port has the voltage U
across it, and draws U·conj(J) = s + y·|U|², with s and y in ranges.

**The bound.** To the objective, add terms that are at most zero at every feasible point: each
constraint times its multiplier. That sum is below the objective whatever the multipliers are. It
falls apart into a term for each port's s, a term for each source's or device's total power, and a
quadratic in u. The first two are minimised in closed form. So is the third, if Cholesky's method
shows it to be convex; if not, there is no bound.

Voltages and matrices are per unit, powers are in kW and kvar, and J is in kVA per unit of voltage.
A complex number is [real, imaginary], and the node -1 is ground. Arithmetic is in floating point,
with an allowance for rounding.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy import inf
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

Json: TypeAlias = Any
Array: TypeAlias = Any
Map: TypeAlias = Any  # a sparse matrix, whose rows are linear functions of x
ROUNDING = 64 * np.finfo(float).eps


def numbers(pairs: Json) -> Array:
    return np.array(pairs, dtype=float).reshape(-1, 2) @ [1, 1j]


def span(part: Json, key: str = "range") -> tuple[float, float]:
    low, high = part.get(key, (None, None))
    return -inf if low is None else low, inf if high is None else high


class StatedCircuit:
    """The network's linear part, as maps of x."""

    def __init__(self, network: Json) -> None:
        self.network, self.elements = network, network["elements"]
        self.ports = [*network["loads"], *network["outputs"]]  # a device has an output a phase
        n, z, y = (self._blocks(name) for name in "nzy")
        kva, nodes, series = network["kva"], len(network["nodes"]), z.shape[0]
        self.size = nodes + series + len(self.ports)
        self.first = np.cumsum([0, *(len(element["nodes"]) for element in self.elements)])
        self.voltage = self.pick([node for element in self.elements for node in element["nodes"]])
        within = self.pick(nodes + np.arange(series))
        self.current = kva * (y @ self.voltage + n.conj().T @ within)  # into each conductor
        self.j = self.pick(nodes + series + np.arange(len(self.ports)))
        plus, minus = np.array([port["nodes"] for port in self.ports], int).reshape(-1, 2).T
        self.across = self.pick(plus) - self.pick(minus)

        # An element's loss is Re(Iᴴ Z I + Vᴴ Y V), which is a sum of products.
        counted = np.array([element["kind"] in ("branch", "source") for element in self.elements])
        self.loss = [
            (kva * np.repeat(counted, sizes), (m + m.conj().T) / 2 @ own, own)
            for m, own, sizes in (
                (z, within, [len(element["z"]) for element in self.elements]),
                (y, self.voltage, np.diff(self.first)),
            )
        ]

        # Each of u takes the place of one equation: a source's own node has no current law.
        drawn = (self.voltage.T @ self.current + self.across.T @ self.j)[:nodes] / kva
        own = [self.elements[source["element"]]["nodes"][0] for source in network["sources"]]
        self.given = np.append(own, self.j.indices).astype(int)
        is_given = 1.0 * np.isin(np.arange(self.size), self.given)
        equations = sp.vstack([drawn, n @ self.voltage - z @ within, self.j])
        equations = sp.diags_array(1 - is_given) @ equations + sp.diags_array(is_given)
        if structural_rank(sp.csr_array(equations)) < self.size:  # on which SuperLU can crash
            raise RuntimeError("the equations are singular")
        self.factors = splu(sp.csc_array(equations, dtype=complex))

    def _blocks(self, name: str) -> Map:
        """One of the elements' matrices N, Z and Y, for all of them along a diagonal."""
        width = "z" if name == "z" else "nodes"
        blocks = [numbers(e[name]).reshape(len(e[name]), len(e[width])) for e in self.elements]
        return sp.csr_array(sp.block_diag(blocks))

    def pick(self, places: Any) -> Map:
        """The map to those entries of x, with zero for ground."""
        rows = np.flatnonzero((places := np.asarray(places, int)) >= 0)
        return sp.csr_array((np.ones(len(rows)), (rows, places[rows])), (len(places), self.size))

    def state(self, u: Array) -> Array:
        """G u."""
        return self.factors.solve(self.pick(self.given).T @ (u + 0j))

    def pulled_back(self, gradient: Array) -> Array:
        """Gᴴ·gradient."""
        return self.factors.solve(gradient + 0j, trans="H")[self.given]

    def power(self, element: int, conductors: Json) -> tuple[Map, Map]:
        """The products whose sum is the power into those conductors of an element."""
        rows = self.first[element] + np.array(conductors, int)
        return self.voltage[rows], self.current[rows]

    def supply(self, source: Json) -> tuple[Map, Map]:
        """Those whose sum is the power that a source gives at its terminals."""
        count = len(self.elements[source["element"]]["nodes"])
        voltage, current = self.power(source["element"], range(1, count))
        return voltage, -current

    def magnitudes(self) -> tuple[list[Json], Map]:
        """The limits on voltages and currents, and what each limits."""
        voltages, currents = self.network["voltages"], self.network["currents"]
        plus, minus = np.array([limit["nodes"] for limit in voltages], int).reshape(-1, 2).T
        rows = np.array([self.first[c["element"]] + c["conductor"] for c in currents], int)
        limited = sp.vstack([self.pick(plus) - self.pick(minus), self.current[rows]], "csr")
        return [*voltages, *currents], limited

    def sequences(self, limit: Json) -> Iterator[Map]:
        """The positive and the negative sequence of three nodes' voltages."""
        for turn in (1, 2):
            phasors = np.exp(2j * np.pi / 3 * turn * np.arange(3)) / 3
            yield sp.csr_array([phasors]) @ self.pick(limit["nodes"])


def total(products: tuple[Map, Map], x: Array) -> complex:
    return complex(np.vdot(products[1] @ x, products[0] @ x))


def cost_at(cost: Json, power: float) -> float:
    if "points" not in cost:
        return float(np.polyval(cost.get("polynomial", [0])[::-1], power))
    segments = list(pairwise(cost["points"]))  # those at the ends run on
    (x0, y0), (x1, y1) = next((s for s in segments if power <= s[1][0]), segments[-1])
    return float(y0 + (y1 - y0) * (power - x0) / (x1 - x0))


def law(load: Json, u: float = inf) -> list[list[float]]:
    """The terms (kW + j·kvar)·|U|^exponent of a load, with those of the last zone below |U| = u."""
    zones = [zone["terms"] for zone in load.get("zones", ()) if zone["above"] < u]
    return [[load["kw"], load["kvar"], 0], *(zones[-1] if zones else ())]


# The point


class StatedPoint:
    def __init__(self, circuit: StatedCircuit, point: Json) -> None:
        self.circuit, network = circuit, circuit.network
        self.source_pu = point["source_pu"]
        self.x = x = circuit.state(np.append(self.source_pu, numbers(point["currents"])))
        self.u, self.j = circuit.across @ x, circuit.j @ x
        self.drawn = self.u * self.j.conj()
        self.setpoints = [complex(s["kw"], s["kvar"]) for s in point["setpoints"]]
        self.units = [*network["sources"], *network["devices"]]
        self.given = [total(circuit.supply(source), x) for source in network["sources"]]
        self.given += [-self.drawn[self.ports_of(device)].sum() for device in network["devices"]]

    def ports_of(self, device: Json) -> Array:
        return len(self.circuit.network["loads"]) + np.array(device["outputs"], int)

    def objective(self) -> float:
        """The loss, if that is what is minimised, plus every cost."""
        x, is_loss = self.x, self.circuit.network["minimise"] == "loss"
        loss = sum(np.vdot(b @ x, w * (a @ x)).real for w, a, b in self.circuit.loss)
        return float(is_loss * loss) + sum(
            cost_at(unit.get("kw_cost", {}), s.real) + cost_at(unit.get("kvar_cost", {}), s.imag)
            for unit, s in zip(self.units, self.given, strict=True)
        )

    def conditions(self) -> Iterator[tuple[Json, str, float, tuple[float, float], float]]:
        """Each as its owner, a quantity, its value, its range, and the size to judge a miss by."""
        c, x, network, whole = self.circuit, self.x, self.circuit.network, abs(self.drawn).sum()
        loads = zip(network["loads"], abs(self.u), strict=False)
        asked = [sum(complex(p, q) * u**k for p, q, k in law(load, u)) for load, u in loads]
        asked += [-setpoint for setpoint in self.setpoints]
        for port, wanted, s, u in zip(c.ports, asked, self.drawn, abs(self.u), strict=True):
            size = abs(wanted) + 1e-3 * whole / len(c.ports)
            yield port, "mismatch in kVA", abs(s - wanted), (0, 0), size
            if "susceptance" in port:
                setting = -wanted / (u**2 if port["susceptance"] else 1)
                yield port, "kW", setting.real, span(port, "kw"), size
                yield port, "kvar", setting.imag, span(port, "kvar"), size
                yield port, "kVA", abs(setting), (0, port.get("kva", inf)), size
        for source, magnitude in zip(network["sources"], self.source_pu, strict=True):
            yield source, "voltage", magnitude, span(source, "pu"), 1
        for unit, s in zip(self.units, self.given, strict=True):
            yield unit, "total kW", s.real, span(unit, "kw"), 2 * whole
            yield unit, "total kvar", s.imag, span(unit, "kvar"), 2 * whole
        limits, limited = c.magnitudes()
        for limit, value in zip(limits, abs(limited @ x), strict=True):
            yield limit, "voltage" if "nodes" in limit else "current", value, span(limit), value
        for limit in network["powers"]:
            kva = abs(total(c.power(limit["element"], limit["conductors"]), x))
            yield limit, "kVA", kva, (0, limit["kva"]), kva
        for limit in network["angles"]:
            first, second = x[limit["nodes"]]
            yield limit, "angle", np.angle(first / second, deg=True), span(limit), np.degrees(1)
        for limit in network["unbalances"]:
            positive, negative = (abs(total((s, s), x)) ** 0.5 for s in c.sequences(limit))
            yield limit, "unbalance", negative / positive, (0, limit["ratio"]), 1
        given = [*self.given[: len(self.source_pu)], *self.setpoints]
        for limit in network["links"]:
            value = sum(a * given[k].real + b * given[k].imag for k, a, b in limit["terms"])
            yield limit, "sum of powers", value, span(limit), 2 * whole


# The bound


class Lagrangian:
    """Constants, and Σ Re(weight·product). Each method adds terms that are ≤ 0 where feasible."""

    def __init__(self, point: StatedPoint, multipliers: Json) -> None:
        self.point, self.c, self.multipliers = point, point.circuit, multipliers
        self.network = point.circuit.network
        self.constants: list[float] = []
        self.products = list(self.c.loss) if self.network["minimise"] == "loss" else []
        self.limits_on = {tuple(v["nodes"]): span(v) for v in self.network["voltages"]}
        # What the terms so far charge for the power that each source and output gives. Here and
        # below, a price λ charges Re(conj(λ)·s).
        self.charge = np.zeros(len(point.source_pu) + len(point.setpoints), complex)
        self.add_limits()
        self.add_angles()
        self.add_costs()
        self.add_ports()

    def each(self, kind: str) -> Iterator[tuple[Json, Any]]:
        return zip(self.network[kind], self.multipliers[kind], strict=True)

    def add(self, weight: Any, a: Map, b: Map) -> None:
        self.products.append((np.broadcast_to(weight, a.shape[0]), a, b))

    def press(self, multiplier: float, low: float, high: float) -> None:
        """The constant of multiplier·(g − limit): a positive one takes the upper limit."""
        self.constants.append(-multiplier * (high if multiplier > 0 else low) if multiplier else 0)

    def voltage_range(self, *nodes: int) -> tuple[float, float]:
        low, high = self.limits_on.get(nodes, self.limits_on.get(nodes[::-1], (0, inf)))
        return max(low, 0), high

    def add_limits(self) -> None:
        limits, limited = self.c.magnitudes()
        weights = [*self.multipliers["voltages"], *self.multipliers["currents"]]
        self.add(np.array(weights, float), limited, limited)
        for limit, weight in zip(limits, weights, strict=True):
            self.press(weight, max(span(limit)[0], 0) ** 2, span(limit)[1] ** 2)
        for limit, (p, q) in self.each("powers"):  # Re(conj(λ)·S) ≤ |λ|·|S|
            self.add(complex(p, -q), *self.c.power(limit["element"], limit["conductors"]))
            self.constants.append(-np.hypot(p, q) * limit["kva"])
        for limit, weight in self.each("unbalances"):
            positive, negative = self.c.sequences(limit)
            self.add(abs(weight), negative, negative)
            self.add(-abs(weight) * limit["ratio"] ** 2, positive, positive)
        for limit, weight in self.each("links"):
            self.press(weight, *span(limit))
            for k, a, b in limit["terms"]:
                self.charge[k] += weight * complex(a, b)

    def add_angles(self) -> None:
        """W = V_i·conj(V_j) lies in a sector of at most 180°, so on one side of each edge.

        If the sector is φ ± δ, and l ≤ |V| ≤ h with σ = l + h, then for (e, f) = (h, l) and (l, h),
        σ_i σ_j Re(W·exp(−jφ)) ≥ cos δ·(e_j σ_j |V_i|² + e_i σ_i |V_j|² + Πe·(Πf − Πe)). That holds
        since Re(W·exp(−jφ)) ≥ cos δ·|V_i||V_j|, and what is left is concave in each |V|, and at
        least zero at the four corners.
        """
        for limit, weights in self.each("angles"):
            (least, most), (upper, lower, *cuts) = np.radians(span(limit)), np.abs(weights)
            if not (0 <= most - least <= np.pi and any(weights)):
                continue
            i, j = (self.c.pick([node]) for node in limit["nodes"])
            self.add(1j * (lower * np.exp(-1j * least) - upper * np.exp(-1j * most)), i, j)
            low, high = np.array([self.voltage_range(node, -1) for node in limit["nodes"]]).T
            sigma, cosine = low + high, np.cos((most - least) / 2)
            for weight, e, f in zip(cuts, (high, low), (low, high), strict=True):
                if weight:
                    self.add(-weight * sigma.prod() * np.exp(-0.5j * (least + most)), i, j)
                    self.add(weight * cosine * e[1] * sigma[1], i, i)
                    self.add(weight * cosine * e[0] * sigma[0], j, j)
                    self.constants.append(weight * cosine * e.prod() * (f.prod() - e.prod()))

    def add_costs(self) -> None:
        """For any price π, cost(P) ≥ π·P + the least of cost − π·P over the range of P."""
        sources, prices = self.network["sources"], numbers(self.multipliers["units"])
        for k, (unit, price) in enumerate(zip(self.point.units, prices, strict=True)):
            for name, part in (("kw", price.real), ("kvar", price.imag)):
                self.constants += least_cost(unit.get(f"{name}_cost", {}), part, *span(unit, name))
            if k < len(sources):
                self.add(np.conj(price + self.charge[k]), *self.c.supply(unit))
            else:
                np.add.at(self.charge, len(sources) + np.array(unit["outputs"], int), price)

    def add_ports(self) -> None:
        """Each port's price λ multiplies what it draws − U·conj(J); two more terms add curvature.

        Both use |J| ≤ `most`, which a floor under |U| gives. One is that limit itself. For the
        other, let Δ be the change from the point (U₀, J₀). As U₀·conj(ΔJ) = Δs − ΔU·conj(J),

            τ_p·Re(U₀·conj(ΔJ))² + τ_q·Im(U₀·conj(ΔJ))²  ≤  2τ_p·Δp² + 2τ_q·Δq² + 2τ·most²·|ΔU|²,

        with τ the larger of the two. Over its range, each of Δp² and Δq² lies below its chord.
        """
        c, point, count = self.c, self.point, len(self.c.ports)
        price, cap = numbers(self.multipliers["ports"]), np.abs(self.multipliers["port_currents"])
        self.tau = np.abs(self.multipliers["port_stiffness"]).reshape(count, 2)
        self.most, on_square = np.zeros(count), np.zeros(count)
        charge = np.append([0] * len(self.network["loads"]), self.charge[len(point.source_pu) :])
        self.slopes = charge - price  # on what each port gives
        for k, (port, slope) in enumerate(zip(c.ports, self.slopes, strict=True)):
            (box, radius), (per_square, _) = ranges(port, 0), ranges(port, 2)
            low, high = self.voltage_range(*port["nodes"])
            power, admittance = min(farthest(box), radius), farthest(per_square)
            self.most[k] = (power and power / np.float64(low)) + (admittance and admittance * high)
            if admittance:
                self.tau[k], on_square[k] = 0, least_linear(slope, per_square, inf)
            now = -point.drawn[k]
            for tau, (a, b), g, unit in zip(self.tau[k], box, (now.real, now.imag), (1, 1j)):  # noqa: B905
                if tau:
                    slope -= 2 * tau * (a + b - 2 * g) * unit
                    self.constants += [2 * tau * a * b, -2 * tau * g * g]
            self.constants.append(least_linear(slope, box, radius))
            self.press(cap[k], 0, self.most[k] ** 2)
        self.add(-price.conj(), c.across, c.j)
        self.add(on_square, c.across, c.across)
        self.add(cap, c.j, c.j)

    def least(self) -> float:
        """The least over u. With d the real vector of its changes, that is of L₀ + 2gᵀd + dᵀMd."""
        c, point, count = self.c, self.point, len(self.c.ports)
        if not all(map(is_plain, self.network["loads"])):
            return -inf
        weights, left, right = zip(*self.products, strict=True)
        w, a, b = np.concatenate(weights), sp.vstack(left, "csr"), sp.vstack(right, "csr")
        half = b.conj().T @ sp.diags_array(w / 2) @ a
        h = half + half.conj().T  # Σ Re(weight·product) = xᴴ h x
        tau = self.tau.max(axis=1, initial=0)
        give = 2 * tau * np.where(tau > 0, self.most, 0) ** 2
        curved = h - c.across.T @ sp.diags_array(give) @ c.across

        sources = [span(source, "pu") for source in self.network["sources"]]
        first, size = len(sources), len(sources) + count
        m = np.empty((size, size), complex)
        for columns in np.array_split(np.arange(size), size // 64 + 1):
            m[:, columns] = c.pulled_back(curved @ c.state(np.arange(size)[:, None] == columns))
        # M would be Hermitian but for the error of those solves. As much again is given up.
        m[np.diag_indices(size)] -= abs(m - m.conj().T).sum(axis=1)
        g = c.pulled_back(h @ point.x)
        # The sources' voltages are real, and some are fixed.
        free = [k for k, ends in enumerate(sources) if ends != (point.source_pu[k],) * 2]
        re, im = np.array([*free, *range(first, size)], int), np.arange(first, size)
        blocks = [[m.real[np.ix_(re, re)], -m.imag[np.ix_(re, im)]]]
        m = np.block([*blocks, [m.imag[np.ix_(im, re)], m.real[np.ix_(im, im)]]])
        g = np.append(g.real[re], g.imag[im])
        u, place = point.u, len(free) + np.arange(count) + np.array([[0], [count]])
        for tau, along in zip(self.tau.T, ([u.real, u.imag], [u.imag, -u.real]), strict=True):
            m[place[:, None], place] += tau * np.array(along)[:, None] * along
        m[np.diag_indices_from(m)] *= 1 - 16 * ROUNDING

        try:
            root = cholesky(m.T, overwrite_a=True)
        except (LinAlgError, ValueError):
            return -inf
        fall = np.sum(solve_triangular(root, g, trans="T", check_finite=False) ** 2)
        value = sum(self.constants) + np.vdot(b @ point.x, w * (a @ point.x)).real - fall
        x = abs(point.x) + 1e-3
        terms = np.abs(self.constants).sum() + abs(w) @ ((abs(a) @ x) * (abs(b) @ x)) + fall
        bound = float(value - ROUNDING * (terms + give @ abs(u) ** 2))
        return bound if np.isfinite(bound) else -inf


def ranges(port: Json, exponent: int) -> tuple[Array, float]:
    """A box and a disc around the factor of |U|^exponent in what a port gives."""
    if "susceptance" not in port:
        terms = np.array([term[:2] for term in law(port) if term[2] == exponent])
        return np.repeat(-terms.reshape(-1, 2).sum(axis=0), 2).reshape(2, 2), inf
    if port["susceptance"] != (exponent == 2):
        return np.zeros((2, 2)), inf
    return np.array([span(port, "kw"), span(port, "kvar")], float), port.get("kva", inf)


def is_plain(load: Json) -> bool:
    """Whether it is a constant power and a constant impedance, which is all that `ranges` holds."""
    is_stepped = any(zone["above"] > 0 for zone in load.get("zones", ()))
    return not is_stepped and all(exponent in (0, 2) for *_, exponent in law(load))


def farthest(box: Array) -> float:
    return float(np.hypot(*abs(box).max(axis=1)))


def least_linear(slope: complex, box: Array, radius: float) -> float:
    """The least of Re(conj(slope)·s) over a box cut by a disc, or a bound just below that.

    For any part t of the slope, it is at least the least of t over the box, less radius·|the rest|.
    The best t is zero, the whole slope, or leaves a rest that is normal to the rim at a box's side.
    """
    whole = np.array([slope.real, slope.imag])
    parts = [whole]
    for side in range(2) if radius < inf else ():
        for end in box[side][abs(box[side]) < radius]:
            normal = -abs(whole[1 - side]) * end / np.sqrt(radius**2 - end**2)
            parts.append((whole[side] - normal) * np.eye(2)[side])
    return max(
        sum(c * (low if c > 0 else high) for c, (low, high) in zip(t, box, strict=True) if c)
        - (radius * np.hypot(*(whole - t)) if (whole != t).any() else 0)
        for t in [*parts, 0 * whole]
    )


def least_cost(cost: Json, price: float, low: float, high: float) -> list[float]:
    """Two terms whose sum is the least of cost(P) − price·P, for P from `low` to `high`."""
    if "points" in cost:
        x, y = np.array(cost["points"], float).T
        turns, slopes = x, np.diff(y) / np.diff(x) - price
        outward = -slopes[0], slopes[-1]
    else:
        slope = (np.polynomial.Polynomial(cost.get("polynomial", [0])).deriv() - price).trim()
        turns = np.append(slope.roots().real, 0)
        outward = slope.coef[-1] * (-1) ** len(slope.coef), slope.coef[-1]
    if (low == -inf and outward[0] < 0) or (high == inf and outward[1] < 0):
        return [-inf]
    tried = [p for p in (low, high, *np.clip(turns, low, high)) if np.isfinite(p)]
    return min(([cost_at(cost, p), -price * p] for p in tried), key=sum)
