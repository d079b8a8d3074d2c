"""v̂, the lossless estimate of |V|²: against the upper limits (C2), and against the truth."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ranges
from opfrelax.errors import ConvergenceError
from opfrelax.exactness import premises
from opfrelax.exactness.grid import Grid
from opfrelax.powerflow.exact import solve_flow
from opfrelax.problem.controls import clip, p_range
from opfrelax.problem.linear_distflow import LinearDistFlow

_MOST_DRAWS = 100  # for one set-point within a kVA rating; a half disc fills 79% of its box


@dataclass(frozen=True)
class ModificationGap:
    largest: float | None = None
    feasible: int = 0
    drawn: int = 0


@dataclass(frozen=True)
class LosslessVoltage:
    grid: Grid

    @classmethod
    def of(cls, grid: Grid) -> Self | None:
        """None where the linear model is not defined."""
        dc = grid.opf.circuit.net.kind == "dc"
        unfit = premises.positive_resistance(grid) if dc else premises.radial(grid)
        unfit = unfit or premises.plain_lines(grid) or premises.no_shunts(grid)
        return None if unfit or premises.constant_power(grid) else cls(grid)

    @cached_property
    def _model(self) -> LinearDistFlow:
        return LinearDistFlow(self.grid.opf.ports)

    def worst(self, source_squared: Array, injected: Array) -> tuple[str, float, float]:
        """The bus where √v̂ is furthest over its limit, or least under; √v̂ there; the limit."""
        nodes, limits = self.grid.opf.circuit.nodes, self.grid.opf.voltages
        squared = self._model.solve(source_squared, -injected)[: nodes.count]
        estimate = np.sqrt(np.maximum(squared, 0))
        high = np.where(limits.limited, limits.high, np.inf)
        k = int(np.argmax(estimate - high))
        return str(nodes.bus_name[k]), float(estimate[k]), float(high[k])

    def why_limits_may_bind(self) -> str | None:
        """None if v̂ ≤ v̄ at (p̄, q̄). It rises with each injection, so then it is so everywhere."""
        grid, opf = self.grid, self.grid.opf
        p, q = np.where(grid.branch_bus[grid.bus[opf.ports.plus]], grid.port_most, 0)
        if not np.isfinite([p, q]).all():
            return "some injection has no upper limit"
        source = opf.voltages.high[opf.circuit.nodes.internal] ** 2
        bus, estimate, high = self.worst(source, p + 1j * q)
        if estimate <= high:
            return None
        return (
            f"with every device at its most, the lossless voltage at bus {bus!r} is "
            f"{estimate:.4f} pu, over the limit of {high:g}"
        )

    def modification_gap(self, samples: int, seed: int) -> ModificationGap:
        """The largest |v̂ − v| over the feasible ones of `samples` random set-points (§6.5.4)."""
        opf, random, gaps = self.grid.opf, np.random.default_rng(seed), []
        ports = opf.ports
        samples = samples if len(ports.as_found.device) else min(samples, 1)
        for _ in range(samples):
            device = _draw(ports.ranges, ports.size[ports.devices], random)
            try:
                flow = solve_flow(ports, opf.clipped(replace(ports.as_found, device=device)))
            except ConvergenceError:
                continue
            if (opf.excess(flow) <= 0).all():
                true = abs(flow.voltage) ** 2
                gaps.append(float(abs(self._model.at(flow)[: len(true)] - true).max()))
        return ModificationGap(max(gaps, default=None), len(gaps), samples)


def _draw(r: Ranges, size: Array, random: np.random.Generator) -> Array:
    """Uniform over each device's range. An open end stops `size` beyond the other, or zero."""
    low, high = np.stack([p_range(r), (r.q_min, r.q_max)], axis=1)
    low = np.where(np.isfinite(low), low, np.minimum(high, 0) - size)
    high = np.where(np.isfinite(high), high, np.maximum(low, 0) + size)
    device, outside = np.zeros(len(size), dtype=complex), np.ones(len(size), dtype=bool)
    for _ in range(_MOST_DRAWS):
        p, q = low + (high - low) * random.random(low.shape)
        device = np.where(outside, p + 1j * q, device)
        if not (outside := abs(device) > r.s_max).any():
            break
    return clip(r, device)
