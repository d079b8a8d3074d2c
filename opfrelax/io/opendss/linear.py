"""Lines, reactors and any other linear element, from the engine's primitive admittance."""

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.ratings import stated_amps_of_each
from opfrelax.network._frozen import from_columns
from opfrelax.network.components import Branch, Line, Shunt, Switch, TwoPort

Node: TypeAlias = tuple[str, int]

# The engine leaves 1e-12 S on an open conductor, and a switch has under 1e-9 S of charging.
NEGLIGIBLE_SIEMENS = 2e-9
# By the engine's codes: mi, kft, km, m, ft, in, cm, mm. A length without a unit is not kept.
_KM_PER_UNIT = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))
_ROUNDING = 4e-15
_SERIES_WINDING = 2  # the engine's code for `conn=series`


def plain_lines(lines: Batch) -> list[Line | None]:
    """The closed lines between two buses, a size at a time. None for what `series_parts` takes."""
    sizes = (
        len(to_nodes) if start != end and any(from_nodes) and any(to_nodes) and not (a or b) else 0
        for ((start, from_nodes), (end, to_nodes)), a, b in zip(
            lines.terminals(), lines.has_open(0), lines.has_open(1), strict=True
        )
    )
    return lines.by_design(sizes, _lines_of_one_size)


def _lines_of_one_size(size: int, lines: Batch) -> Sequence[Line | None]:
    found = None
    if size and np.isfinite(y := lines.admittance()).all():
        found = pi_section(y, list(range(size)))
    if not found:
        return [None] * len(lines)
    z, charging, _ = found
    charged = zip(
        _as_tuples(charging), np.count_nonzero(charging, axis=(1, 2)).tolist(), strict=True
    )
    terminals = lines.terminals()
    return from_columns(
        Line,
        name=lines.names(),
        from_bus=[start[0] for start, _ in terminals],
        to_bus=[end[0] for _, end in terminals],
        z_ohm=_as_tuples(z),
        y_siemens=[matrix if any_charging else 0j for matrix, any_charging in charged],
        from_nodes=[start[1] for start, _ in terminals],
        to_nodes=[end[1] for _, end in terminals],
        length_km=list(map(_km, lines.integer("units"), lines.number("length"))),
        rated_amps=stated_amps_of_each(lines),
    )


def _as_tuples(stack: Array) -> list[tuple[tuple[complex, ...], ...]]:
    size = stack.shape[-1]
    rows = zip(*[iter(stack.ravel().tolist())] * size, strict=True)
    return list(zip(*[rows] * size, strict=True))


def series_parts(element: Element) -> Iterator[Branch | Shunt]:
    """A `Line` wherever one is exact, and otherwise the element's bare admittance."""
    if len(element.terminals) != 2:
        yield from admittance_parts(element)
        return
    (start, from_nodes), (end, to_nodes) = element.terminals
    y = element.admittance()
    if start == end and element.kind != "line":
        yield from admittance_parts(element)
        return
    # A bus of nothing but ground does not exist.
    start, end = (start if any(from_nodes) else end), (end if any(to_nodes) else start)
    closed = element.closed_conductors()
    if (start, from_nodes) == (end, to_nodes) or not any(from_nodes + to_nodes):
        yield from admittance_parts(element)
    elif not closed:
        yield Switch(
            element.name, start, end, from_nodes=from_nodes, to_nodes=to_nodes, closed=False
        )
        yield from _end_shunts(element)
    elif section := pi_section(y, closed):
        z, charging, rest = section
        yield Line(
            element.name,
            start,
            end,
            z.tolist(),
            y_siemens=charging.tolist() if charging.any() else 0j,
            from_nodes=[from_nodes[k] for k in closed],
            to_nodes=[to_nodes[k] for k in closed],
            length_km=_length_km(element),
        )
        if rest is not None:
            yield from _on_buses(f"{element.name}.charging", *_connected(element, rest))
    else:
        yield from admittance_parts(element)


def _length_km(element: Element) -> float | None:
    is_line = element.kind == "line"
    return _km(element.integer("units"), element.number("length")) if is_line else None


def _km(unit: int, length: float) -> float | None:
    km = _KM_PER_UNIT.get(unit)
    return km and abs(km * length)


def admittance_parts(element: Element) -> Iterator[TwoPort | Shunt]:
    """The exact fallback: a `Shunt` on one bus, a `TwoPort` between two."""
    yield from _on_buses(element.name, *_connected(element, element.admittance()))


def _on_buses(name: str, nodes: list[Node], y: Array) -> Iterator[TwoPort | Shunt]:
    buses = list(dict.fromkeys(bus for bus, _ in nodes))
    on = [[node for bus, node in nodes if bus == own] for own in buses]
    if len(buses) > 2:
        raise InputError(
            f"{name} joins {len(buses)} buses, which only an ordinary transformer can do: "
            "one without open conductors, and with no node twice in a winding"
        )
    if len(buses) == 2:
        yield TwoPort(name, buses[0], buses[1], y.tolist(), from_nodes=on[0], to_nodes=on[1])
    elif buses:
        yield Shunt(name, buses[0], y.tolist(), nodes=on[0])


def conductors(element: Element) -> list[Node]:
    found = [(bus, node) for bus, nodes in element.terminals for node in nodes]
    if element.kind == "autotrans" and element.integers("conns")[0] == _SERIES_WINDING:
        phases = element.phases  # the series winding ends on the second terminal's bus
        found[phases : 2 * phases] = found[2 * phases : 3 * phases]
    return found


def on_nodes(y: Array, given: Sequence[Node], nodes: Sequence[Node]) -> Array:
    """An admittance over the `given` conductors, summed onto `nodes`. Any others are grounded."""
    incidence = np.array([[conductor == node for node in nodes] for conductor in given], float)
    return np.asarray(incidence.T @ y @ incidence)


def live_nodes(element: Element) -> list[Node]:
    """Each node once, bus by bus."""
    buses = [bus for bus, _ in element.terminals]
    nodes = dict.fromkeys(conductor for conductor in conductors(element) if conductor[1])
    return sorted(nodes, key=lambda node: buses.index(node[0]))


def _connected(element: Element, y: Array) -> tuple[list[Node], Array]:
    """An admittance over the element's conductors, on the nodes that draw any current."""
    nodes = live_nodes(element)
    y = on_nodes(y, conductors(element), nodes)
    used = np.flatnonzero(abs(y).max(axis=0, initial=0) > NEGLIGIBLE_SIEMENS)
    return [nodes[k] for k in used], y[np.ix_(used, used)]


def _end_shunts(element: Element) -> Iterator[Shunt]:
    """The charging of an open line, at whichever end is still connected."""
    if np.abs(element.admittance()).max() <= NEGLIGIBLE_SIEMENS:
        return
    nodes, y = _connected(element, element.admittance())
    buses = list(dict.fromkeys(bus for bus, _ in nodes))
    for name in buses:
        here = [k for k, (bus, _) in enumerate(nodes) if bus == name]
        label = element.name if len(buses) == 1 else f"{element.name}.{name}"
        yield Shunt(label, name, y[np.ix_(here, here)].tolist(), nodes=[nodes[k][1] for k in here])


def pi_section(y: Array, closed: list[int]) -> tuple[Array, Array, Array | None] | None:
    """The impedance and charging of the closed conductors; of a stack, if all are closed.

    If an open one is still charged from one end, all the charging comes last, over every conductor.
    """
    size, rest = len(closed), None
    if 2 * size < y.shape[-1]:
        kept = [*closed, *(k + len(y) // 2 for k in closed)]
        if abs(np.delete(y, kept, axis=0)).max() > NEGLIGIBLE_SIEMENS:
            rest = y.copy()
        y = y[np.ix_(kept, kept)]
    series = -y[..., :size, size:]
    try:
        z = np.linalg.inv(series)
    except np.linalg.LinAlgError:
        return None
    if rest is None:
        return _denoised(z, z), _denoised(2 * (y[..., :size, :size] - series), series), None
    rest[np.ix_(kept, kept)] -= np.kron([[1, -1], [-1, 1]], series)
    return _denoised(z, z), 0 * z, _denoised(rest, series)


def _denoised(matrix: Array, source: Array) -> Array:
    """Zeroes what is only the rounding error of `source`, lest a line seem to generate power."""
    parts = np.ascontiguousarray(matrix).view(float)
    parts[abs(parts) < _ROUNDING * abs(source).max(axis=(-2, -1), keepdims=True)] = 0
    return parts.view(complex)
