"""Splits a problem between the buses, so that each gets its own part and no more."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges
from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.bus_agent import LocalProblem
from opfrelax.gradient.feeder import BusTree, Meters
from opfrelax.gradient.terms import Terms
from opfrelax.gradient.variables import Injections


def variable_buses(feeder: BusTree) -> Array:
    ports = feeder.opf.ports
    return np.concatenate([ports.plus[ports.devices], feeder.source_bus])


def local_problems(
    barrier: Barrier, feeder: BusTree, variables: Injections
) -> Iterator[LocalProblem]:
    count, home = len(feeder), variable_buses(feeder)
    devices, meters = len(home) - 1, count * np.arange(len(Meters._fields))
    column_bus = np.concatenate([np.tile(np.arange(count), len(meters)), *[home[:devices]] * 2])
    entries = feeder.rows[:-1].tocoo()
    row_bus = np.full(entries.shape[0], feeder.source_bus[0])
    row_bus[entries.row] = column_bus[entries.col]
    ranges = asdict(variables.ranges)
    for bus in range(count):
        own, rows = np.flatnonzero(home == bus), np.flatnonzero(row_bus == bus)
        outputs = len(meters) * count + own[own < devices, None] + [0, devices]
        matrix = feeder.rows[[*rows, -1]][:, [*(meters + bus), *outputs.ravel()]].toarray()
        is_root = feeder.parent[bus] < 0
        yield LocalProblem(
            complex(feeder.z[bus]),
            float(feeder.gain[bus]),
            Ranges(**{name: values[own] for name, values in ranges.items()}),
            variables.per_volt if is_root else None,
            np.pad(matrix, [(0, 0), (0, 2 * is_root)]),  # the source's voltage has no output
            [part for terms in barrier.terms if (part := _on_rows(terms, rows)).rows.size],
        )


def _on_rows(terms: Terms, rows: Array) -> Terms:
    part = terms.only(np.isin(np.atleast_2d(terms.rows)[0], rows))
    return replace(part, rows=np.searchsorted(rows, part.rows))
