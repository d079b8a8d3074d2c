"""The solution that is reached from no load, by raising everything together in safe strides."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.jacobian import orientation
from opfrelax.powerflow.newton import TOLERANCE, Root, newton

_ROUGH = 1e-3  # Newton's tolerance on the way
_SHORTEST = 0.01  # of the way to the nearer end: a stride that fails even so has met the nose
_MOST_STRIDES = 200


@dataclass(frozen=True, eq=False)
class Ramp:
    """Loads, injections, shunts and held voltages, from no load at 0 to their values at 1."""

    ports: Ports
    setpoints: Setpoints
    held: HeldBuses | None

    @cached_property
    def unloaded(self) -> Array:
        circuit = self.ports.circuit
        state: Array = circuit.series_factors.solve(circuit.excitation(self.setpoints.source))
        return state

    @cached_property
    def _orientation(self) -> int:
        """The determinant's sign at no load. Without held buses it is a square, so positive."""
        return 1 if self.held is None else orientation(self._at(0.0, self.unloaded), self.held)

    def on_near_side(self, sign: int) -> bool:
        """Whether a determinant of this sign is on no load's side of the nose."""
        return sign * self._orientation >= 0

    @cached_property
    def _loss_share(self) -> float:
        """The part of the generation that no load takes. On a grid it covers the losses."""
        given = np.maximum(self.setpoints.device.real, 0).sum()
        surplus = self.setpoints.device.real.sum() - self.ports.laws.nominal.real.sum()
        return float(np.clip(surplus / given, 0, 1)) if self.held and given else 0.0

    def _at(self, level: float, state: Array) -> Flow:
        ports, circuit, device = self.ports, self.ports.circuit, self.setpoints.device
        if level == 1:
            return Flow(ports, self.setpoints, state)
        if (bare := circuit.unloaded_y).nnz != circuit.y.nnz:
            circuit = replace(circuit, y=bare + level * (circuit.y - bare))
        ports = replace(ports, circuit=circuit, laws=ports.laws.scaled(level))
        # Losses grow as the square, and so must their cover, or the source would have to take it.
        device = level * (device - (1 - level) * self._loss_share * np.maximum(device.real, 0))
        return Flow(ports, replace(self.setpoints, device=device), state)

    def _stride(self, level: float, state: Array) -> Root | None:
        held = self.held
        if held is not None:
            first = abs(self.unloaded[held.node])
            held = replace(held, magnitude=level * held.magnitude + (1 - level) * first)
        root = newton(self._at(level, state), held, True, TOLERANCE if level == 1 else _ROUGH)
        return root if root and self.on_near_side(root.jacobian.sign) else None

    def follow(self) -> Flow | None:
        """The solution at the top of the ramp, or None if the nose comes first."""
        level, stride, state, growth = 0.0, 1.0, self.unloaded, 2
        for _ in range(_MOST_STRIDES):
            target = min(level + stride, 1.0)
            if (root := self._stride(target, state)) is None:
                stride, growth = (target - level) / 2, 1
                if stride < _SHORTEST * min(level, 1 - level) + 1e-6:
                    break
            elif target == 1:
                return root.flow
            else:
                level, stride, state, growth = target, growth * stride, root.flow.state, 2
        return None
