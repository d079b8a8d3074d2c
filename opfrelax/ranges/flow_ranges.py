"""Ranges on a tree's flows that hold at every point of interest, and where they start from."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.branch_flow import BranchFlowEquations
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import current_discs

_MOST_SWEEPS = 20
_ROUNDING = 1e-10


@dataclass(frozen=True)
class FlowRanges:
    """For each entry of t, the range of its ratio's two parts and of its denominator's |V|².

    `low` and `high` are [real part, imaginary part, |V|²] × entries. `largest` bounds each ratio's
    magnitude.
    """

    low: Array
    high: Array
    largest: Array

    @classmethod
    def at(cls, equations: BranchFlowEquations, flow: Flow) -> Self:
        """Just that flow."""
        t = equations.at(flow)
        frame = equations.denominator @ t
        ratio = equations.numerator @ t / frame
        point = np.array([ratio.real, ratio.imag, abs(frame) ** 2])
        return cls(point, point, abs(ratio))

    @classmethod
    def widest(cls, equations: BranchFlowEquations, enclosure: Enclosure) -> "FlowRanges":
        """Return those that the limits and the ports' ratings give."""
        ports, own = equations.port_entry, equations.currents
        still = np.zeros(len(equations.source_nodes))
        amps = equations.swept(enclosure.max_current, still, magnitudes=True)
        low, high = _voltage_ranges(equations, enclosure, amps)
        np.maximum.at(low[2], ports, enclosure.low**2)
        np.minimum.at(high[2], ports, enclosure.high**2)
        _bound_across_ports(equations, low, high)
        across = np.sqrt([low[2, ports], high[2, ports]])
        narrower = replace(enclosure, low=across[0], high=np.maximum(*across))
        amps = equations.swept(narrower.max_current, still, magnitudes=True)
        largest = np.full(equations.size, np.inf)
        largest[own] = amps[own] / np.sqrt(low[2, own])
        apart = np.flatnonzero(equations.blocks.block[ports] >= len(equations.foot))
        admittance = (abs(narrower.admittance_disc[0]) + narrower.admittance_disc[1])[apart]
        largest[ports[apart]] = np.fmin(largest[ports[apart]], admittance)
        low[:2, own], high[:2, own] = -largest[own], largest[own]
        return cls(low, high, largest)._within_discs(equations, *_discs(equations, narrower))

    def _within_discs(self, equations: BranchFlowEquations, t: Array, radius: Array) -> Self:
        """With n and d within α and β of n₀ and d₀, |n/d − n₀/d₀| ≤ (α + β·|n₀/d₀|)/|d|."""
        d, d_radius = equations.denominator @ t, abs(equations.denominator) @ radius
        least = np.maximum(np.sqrt(self.low[2]), abs(d) - d_radius)
        ratio = equations.numerator @ t / d
        reach = (radius + abs(ratio) * d_radius) / least
        low = np.array([ratio.real - reach, ratio.imag - reach, least**2])
        high = np.array([ratio.real + reach, ratio.imag + reach, (abs(d) + d_radius) ** 2])
        return self.within(low, high)

    @property
    def centre(self) -> Array:
        """Of each ratio."""
        middle = (self.low + self.high) / 2
        centre: Array = middle[0] + 1j * middle[1]
        return centre

    @property
    def half(self) -> Array:
        half: Array = abs(self.high - self.low) / 2
        return half

    @property
    def radius(self) -> Array:
        """Of a disc about `centre` that holds each ratio."""
        radius: Array = np.minimum(np.hypot(*self.half[:2]), abs(self.centre) + self.largest)
        return radius

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high + _ROUNDING).any())

    def holds(self, other: "FlowRanges", slack: float = 1e-9) -> bool:
        return bool(((self.low <= other.low + slack) & (other.high <= self.high + slack)).all())

    def within(self, low: Array, high: Array) -> Self:
        """With an allowance for rounding, so that no range is empty by that alone."""
        low, high = np.fmax(self.low, low - _ROUNDING), np.fmin(self.high, high + _ROUNDING)
        return replace(self, low=low, high=high)

    def narrowing(self, enclosure: Enclosure, equations: BranchFlowEquations) -> Enclosure:
        """That enclosure, within these ranges."""
        least, most = np.sqrt([self.low[2], self.high[2]])[:, equations.port_entry]
        low = np.maximum(enclosure.low, least)
        return replace(enclosure, low=low, high=np.maximum(np.minimum(enclosure.high, most), low))

    def halves(self, part: int, entry: int) -> list[Self]:
        low, high = self.low.copy(), self.high.copy()
        low[part, entry] = high[part, entry] = (low[part, entry] + high[part, entry]) / 2
        return [replace(self, high=high), replace(self, low=low)]


def _discs(equations: BranchFlowEquations, enclosure: Enclosure) -> tuple[Array, Array]:
    """Centres and radii for t, by passing discs of the ports' currents along the tree and back."""
    opf, nodes, to_ports = (
        enclosure.opf,
        equations.source_nodes,
        equations.denominator[equations.port_entry],
    )
    low, high = opf.voltages.low[nodes], opf.voltages.high[nodes]
    sources = (low + high) / 2 * np.exp(1j * np.angle(opf.circuit.open_circuit[nodes]))
    voltages, before = enclosure.voltage_discs, np.inf
    for _ in range(_MOST_SWEEPS):
        current, spread = current_discs(enclosure, voltages)
        t = equations.swept(current, sources)
        radius = equations.swept(spread, (high - low) / 2, magnitudes=True)
        voltages = to_ports @ t, abs(to_ports) @ radius + _ROUNDING
        if not radius.sum() < 0.95 * before:
            break
        before = radius.sum()
    return t, radius


def _ratio_corners(
    equations: BranchFlowEquations, enclosure: Enclosure, amps: Array
) -> list[Array]:
    """Blocks × width: a rectangle around each top voltage over its block's first frame."""
    frames, top = equations.frames, equations.top
    first = np.arange(len(top)), equations.first_frame, None
    least, most, no_load = frames.low[top], frames.high[top], equations.unloaded
    lowest = enclosure.opf.voltages.low[equations.source_nodes].min()
    drop = equations.on_top(amps)
    sine = drop / (lowest * abs(no_load)).clip(1e-9)
    angle = np.where(sine < 1, np.arcsin(sine.clip(0, 1)), np.pi)
    shifted = no_load / no_load[first]
    angle, shift = angle + angle[first], (drop + abs(shifted) * drop[first]) / least[first]
    is_frame, cosine = frames.is_frame[top], np.cos(np.minimum(angle, np.pi))
    longest = np.where(is_frame, most, 0) / least[first]
    across = longest * np.sin(np.minimum(angle, np.pi / 2))
    nearest = np.where(cosine > 0, least / most[first], longest) * cosine
    return [
        np.where(is_frame, nearest - 1j * across, shifted - shift * (1 + 1j)),
        np.where(is_frame, longest + 1j * across, shifted + shift * (1 + 1j)),
    ]


def _voltage_ranges(
    equations: BranchFlowEquations, enclosure: Enclosure, amps: Array
) -> tuple[Array, Array]:
    frames, top, present = equations.frames, equations.top, equations.place >= 0
    first = np.arange(len(top)), equations.first_frame, None
    corners = _ratio_corners(equations, enclosure, amps)
    ranges = []
    for corner, limit, none in zip(corners, (frames.low, frames.high), (0, np.inf), strict=True):
        corner[first[:2]] = 1
        at_feet = np.full(corner.shape, none, dtype=float)
        foot = equations.foot
        at_feet[: len(foot)] = np.take_along_axis(limit[foot], frames.frame[foot], axis=1)
        squared = np.hstack([np.broadcast_to(limit[top][first], corner.shape), at_feet]) ** 2
        ratio = np.hstack([corner, np.zeros(corner.shape)])
        ranges.append(np.array([ratio.real[present], ratio.imag[present], squared[present]]))
    return ranges[0], ranges[1]


def _bound_across_ports(equations: BranchFlowEquations, low: Array, high: Array) -> None:
    """A port between two nodes has a voltage that is its first frame's, times a sum of ratios."""
    own = equations.place[len(equations.foot) :, equations.width]
    on_ratios = equations.denominator[own] @ equations.numerator.conj()
    middle, half = (low + high)[:2] / 2, (high - low)[:2] / 2
    centre, radius = abs(on_ratios @ (middle[0] + 1j * middle[1])), abs(on_ratios) @ np.hypot(*half)
    pivot = equations.pivot[len(equations.foot) :]
    low[2, own] = np.maximum(low[2, own], low[2, pivot] * np.maximum(centre - radius, 0) ** 2)
    high[2, own] = np.minimum(high[2, own], high[2, pivot] * (centre + radius) ** 2)
