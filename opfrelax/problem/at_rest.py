"""What holds wherever local controls have settled: limits on what they sense, and their curves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array, Sparse, select, sparse
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.banks import BankControl
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.regulators import TapControl
from opfrelax.problem.layout import Layout
from opfrelax.problem.limits import Limits, MagnitudeLimits, PowerLimits

KINDS = ("regulator_volts", "capacitor_volts", "capacitor_amps", "capacitor_kvar")


@dataclass(frozen=True)
class SensedLimits(MagnitudeLimits):
    """On what a control senses. The two maps give its part in the conductors' own quantities."""

    on_voltage: Sparse
    on_current: Sparse
    regulator: TapControl | None


@dataclass(frozen=True, eq=False)
class AtRest:
    """The controls act, but for those of the branches and devices in `off`.

    A heuristic can draw the limits in by `margin` of their size. With `start`, it also keeps a
    regulator that has left that tap within one step of the edge by which it entered its band.
    """

    off: frozenset[str]
    margin: float = 0.0
    start: Mapping[str, float] = field(default_factory=dict)
    _latest: list[LocalControls] = field(default_factory=list)

    def controls(self, ports: Ports) -> LocalControls:
        """Return them as wired to that circuit. Scaled copies of one share its elements."""
        if not (self._latest and self._latest[0].ports.circuit.elements is ports.circuit.elements):
            self._latest[:] = [LocalControls(ports, self.off)]
        return self._latest[0]

    def acting_in(self, ports: Ports) -> Network:
        """Return the network with only the controls that act."""
        return ports.circuit.net.replace(controls=self.controls(ports).controls)

    def limits(self, layout: Layout) -> Iterator[Limits]:
        """Yield one for each control whose resting states are known by one linear quantity."""
        controls = self.controls(layout.ports)
        sensors = _Sensors(controls, layout)
        families = [
            *(self._band(r, sensors) for r in controls.regulators if r.is_linear),
            *(_thresholds(bank, sensors) for bank in controls.banks if is_linear(bank)),
        ]
        for family in families:
            inward = self.margin * family.size
            yield replace(family, low=family.low + inward, high=family.high - inward)

    def _band(self, regulator: TapControl, sensors: "_Sensors") -> Limits:
        control, tap = regulator.control, regulator.as_found
        low, high = band_between(regulator, tap, tap)
        rise = (tap - self.start.get(control.branch, tap)) * regulator.direction
        if rise > 0:
            high = min(high, regulator.resting_band[0] + regulator.step_volts / 1.2)
        if rise < 0:
            low = max(low, regulator.resting_band[1] - regulator.step_volts / 1.2)
        end = None if regulator.remote is not None else (control.branch, control.terminal)
        rows = sensors.rows(regulator.row(select(*sensors.every)), end)
        return _sensed(KINDS[0], control.name, (low, high), control.volts, rows, regulator)


def band_between(regulator: TapControl, lowest: float, highest: float) -> tuple[float, float]:
    """Return the band at rest on any of those taps. At an end, it can stay outside one edge."""
    first, last, _ = regulator.tap_range
    at_end = [highest >= last - 1e-9, lowest <= first + 1e-9][:: regulator.direction]
    low, high = regulator.resting_band
    return -np.inf if at_end[0] else low, np.inf if at_end[1] else high


def is_linear(bank: BankControl) -> bool:
    c = bank.control
    if c.senses == "voltage":
        return isinstance(c.pt_phase, int)
    return c.senses == "kvar" or (c.senses == "current" and isinstance(c.ct_phase, int))


def _thresholds(bank: BankControl, sensors: "_Sensors") -> Limits:
    """It would add a step beyond `on` unless all are in, and drop one beyond `off` if any is."""
    c: Any = bank.control
    layout, ranges = sensors.layout, sensors.layout.ports.ranges
    least, most = (q[bank.members] / ranges.nameplate[bank.members] for q in _kvar(ranges))
    can_add, can_drop = most.max() < bank.levels[-1] - 1e-9, least.min() > bank.levels[0] + 1e-9
    size, probes = max(abs(c.on), abs(c.off), 1.0), select(*sensors.every)
    if c.senses == "voltage":
        sides = c.on if can_add else -np.inf, c.off if can_drop else np.inf
        rows = sensors.rows(probes[[bank.volts[c.pt_phase - 1]]] / bank.pt_ratio, None)
        return _sensed(KINDS[1], c.name, sides, size, rows)
    assert bank.meter is not None
    sides = c.off if can_drop else -np.inf, c.on if can_add else np.inf
    if c.senses == "current":
        rows = sensors.rows(probes[[bank.meter.amps[c.ct_phase - 1]]] / c.ct_ratio, None)
        return _sensed(KINDS[2], c.name, sides, size, rows)
    circuit = layout.ports.circuit
    group = np.full(len(circuit.conductor_node), -1)
    group[sensors.conductors(c.branch, c.terminal)] = 0
    return PowerLimits(*_one(KINDS[3], c.name, sides, size), group, -1j * circuit.kva)


def _kvar(ranges: Ranges) -> tuple[Array, Array]:
    return ranges.q_min, ranges.q_max


def _one(
    kind: str, name: str, sides: tuple[float, float], size: float
) -> tuple[str, Array, Array, Array, Array, Array]:
    """Return the fields of a family that has one limit."""
    names, where = np.array([[name], [""]], dtype=object)
    low, high, sizes = np.array([*sides, size], dtype=float)[:, None]
    return kind, names, where, low, high, sizes


def _sensed(
    kind: str,
    name: str,
    sides: tuple[float, float],
    size: float,
    rows: tuple[Sparse, Sparse, Sparse],
    regulator: TapControl | None = None,
) -> Limits:
    unit = abs(rows[0]).max() or 1.0  # so that the row is of per-unit size
    linear, on_voltage, on_current = (row / unit for row in rows)
    parts = on_voltage, on_current
    return SensedLimits(*_one(kind, name, sides, size), linear, np.array([unit]), *parts, regulator)


@dataclass(frozen=True)
class _Sensors:
    controls: LocalControls
    layout: Layout

    @property
    def every(self) -> tuple[Array, int]:
        return np.arange(self.controls.probes.count), self.controls.probes.count

    def conductors(self, branch: str, terminal: int) -> Array:
        circuit = self.layout.ports.circuit
        is_own = circuit.conductor_element == self.controls.probes.elements.get(branch, -1)
        return np.flatnonzero(is_own & (circuit.conductor_end == terminal - 1))

    def rows(self, weights: Sparse, end: tuple[str, int] | None) -> tuple[Sparse, Sparse, Sparse]:
        """Return a sum of probes over the layout, the conductors' voltages and their currents.

        A voltage that is added to a branch's current must be that `end`'s own copy.
        """
        c, probes, layout = self.layout.ports.circuit, self.controls.probes, self.layout
        on_nodes = (weights @ probes.on_voltages)[:, : c.nodes.count]
        own = self.conductors(*end) if end else np.zeros(0, dtype=int)
        own = own[np.unique(c.conductor_node[own], return_index=True)[1]]
        copies = sparse(1.0, c.conductor_node[own], own, (c.nodes.count, len(c.conductor_node)))
        on_voltage, on_current = on_nodes @ copies, weights @ probes.on_conductors
        local = on_voltage @ c.conductor_voltage + on_current @ c.conductor_current
        others = (on_nodes - on_voltage @ copies.T) @ layout.node(np.arange(c.nodes.count))
        return (layout.local(local) + others).tocsr(), on_voltage, on_current
