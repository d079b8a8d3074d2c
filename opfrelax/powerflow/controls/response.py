"""The circuit's linear response at any taps, from the one set of factors that it has.

A tap's change of low rank is made up for by a few *compensating* injections (Woodbury's identity).
What is *observed* is the voltage across each port, then each probe's reading.
"""

from functools import cached_property, lru_cache

import numpy as np

from opfrelax._arrays import Array, Sparse, vstack
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.tapping import Tapping
from opfrelax.powerflow.controls.probes import Probes
from opfrelax.powerflow.fixed_point import solve_circuit

Taps = tuple[float, ...]
# A sparse solve costs about as much as a dense product with so many entries, and so many a row.
_SOLVE_ENTRIES, _SOLVE_ENTRIES_A_ROW = 40_000, 40
_COLUMNS_A_SWEEP = 4  # of the dense matrix, that cost as much to make as one sparse sweep
_AT_A_TIME = 64


class TapResponse:
    def __init__(self, ports: Ports, tapping: Tapping, probes: Probes) -> None:
        self._ports, self._tapping, circuit = ports, tapping, ports.circuit
        self._coordinates = tapping.coordinates @ circuit.to_local
        self._injected = self._coordinates.T
        self._count = ports.count + probes.count
        self._rows = vstack([ports.across, probes.rows(circuit), self._coordinates])
        # A compensating injection is part of the current in the conductors behind the tap.
        self._in_conductors = tapping.coordinates[:, : len(circuit.conductor_node)].T
        self._direct = np.zeros((self._count, len(tapping.tap)))
        self._direct[ports.count :] = (probes.on_conductors @ self._in_conductors).toarray()
        self._dense: Array | None = None
        self._sweeps_to_dense = np.inf
        if self._rows.shape[0] * ports.count < _SOLVE_ENTRIES + _SOLVE_ENTRIES_A_ROW * circuit.size:
            self._sweeps_to_dense = ports.count / _COLUMNS_A_SWEEP
        self._compensation = lru_cache(maxsize=4096)(self._compensation_at)

    def _seen(self, injections: Sparse) -> Array:
        """The rows' response to each column of a sparse matrix, at the circuit's own taps."""
        circuit, count = self._ports.circuit, injections.shape[1]
        seen = np.empty((self._rows.shape[0], count), complex)
        for own in (slice(k, k + _AT_A_TIME) for k in range(0, count, _AT_A_TIME)):
            part = injections[:, own] if count > _AT_A_TIME else injections
            seen[:, own] = self._rows @ solve_circuit(circuit, part.toarray().T + 0j).T
        return seen

    @cached_property
    def _to_compensation(self) -> tuple[Array, Array]:
        """What a unit of each injection takes from what is observed, and from the coordinates."""
        seen = self._seen(self._injected)
        return seen[: self._count] - self._direct, seen[self._count :]

    @cached_property
    def _to_sources(self) -> Array:
        circuit = self._ports.circuit
        units = np.array([circuit.excitation(unit) for unit in np.eye(len(circuit.net.sources))])
        return np.asarray(self._rows @ solve_circuit(circuit, units).T)

    def _compensation_at(self, taps: Taps) -> Array:
        """The injections, as a map of the coordinates that the circuit would have without them."""
        change = self._tapping.change(taps)
        return np.linalg.solve(np.eye(len(change)) + change @ self._to_compensation[1], change)

    def impedance(self, probes: Array, ports: Array) -> Array:
        """Those probes' readings for a current into each of those ports."""
        columns = self._ports.drawn_from[:, ports]
        return np.asarray(self._seen(columns)[self._ports.count + probes])

    def unloaded(self, source: Array) -> Array:
        """What `observe` starts from, at those source voltages."""
        unloaded: Array = self._to_sources.dot(source)
        return unloaded

    def observe(self, taps: Taps, unloaded: Array, current: Array) -> tuple[Array, Array]:
        """What is observed when the ports draw `current`, and the compensating injections."""
        if self._dense is not None:
            seen = unloaded - self._dense.dot(current)
        else:
            drawn = self._ports.circuit.factors.solve(self._ports.drawn_from @ current)
            seen = unloaded - self._rows @ drawn
            self._sweeps_to_dense -= 1
            if self._sweeps_to_dense < 0:
                self._dense = self._seen(self._ports.drawn_from)
        injections = self._compensation(taps).dot(seen[self._count :])
        return seen[: self._count] - self._to_compensation[0].dot(injections), injections

    def state(self, source: Array, current: Array, injections: Array) -> Array:
        circuit = self._ports.circuit
        drawn = self._ports.drawn_from @ current + self._injected @ injections
        return circuit.factors.solve(circuit.excitation(source) - drawn)

    def observed_in(self, taps: Taps, state: Array) -> tuple[Array, Array]:
        """As `observe`, from a state that was solved at those taps."""
        seen = self._rows @ state
        injections = self._tapping.change(taps) @ seen[self._count :]
        return seen[: self._count] + self._direct @ injections, injections

    def conductor_current(self, local: Array, injections: Array) -> Array:
        own = self._ports.circuit.conductor_current @ local
        current: Array = own + self._in_conductors @ injections
        return current
