"""Loads whose power jumps at some voltage, as OpenDSS's model 4 does outside Vminpu to Vmaxpu.

A jump stalls any iteration that assumes a smooth law, and may leave no solution at all, with the
network far from collapse. So each step gets a *share*, 0 below it and 1 above. With the shares
held the laws are continuous, and a loop around that power flow settles the shares.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import figure, listed
from opfrelax.circuit.ports import Ports
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow

_LEAST_JUMP = 1e-9  # of the load: anything smaller is rounding
_MOST_ROUNDS = 60
_SETTLED = 1e-7  # of a share
_REGROWTH = 1.2  # of a share's stride, while it keeps its direction


class CaughtAtStep(ConvergenceError):
    """On either side of its step, some load pushes its own voltage to the other side.

    In `flow` those loads draw between their two powers, with their voltages at the step.
    """

    def __init__(self, message: str, flow: Flow | None = None) -> None:
        super().__init__(message)
        self.flow = flow


@dataclass(frozen=True, eq=False)
class Steps:
    """Above |U|² = `at`, where its `zone` ends, the `port` draws `jump` more."""

    ports: Ports
    port: Array
    zone: Array
    at: Array
    jump: Array

    @classmethod
    def of(cls, ports: Ports) -> Self:
        laws = ports.laws
        port, zone = np.nonzero(np.isfinite(laws.edges[:, 1:-1]) & (laws.edges[:, 1:-1] > 0))
        at = laws.edges[port, zone + 1]
        below, above = (
            (laws.coefficient[port, k] * at[:, None] ** laws.exponent[port, k]).sum(axis=1)
            for k in (zone, zone + 1)
        )
        real = abs(above - below) > _LEAST_JUMP * abs(laws.nominal[port])
        return cls(ports, port[real], zone[real], at[real], (above - below)[real])

    def __len__(self) -> int:
        return len(self.port)

    def shares(self, flow: Flow) -> Array:
        """1 for each step that the flow's voltage is above, and 0 for the rest."""
        return np.asarray(abs(flow.across[self.port]) ** 2 > self.at, dtype=float)

    def held(self, shares: Array) -> Ports:
        """The ports with continuous laws, which draw these shares of the jumps at any voltage."""
        laws = self.ports.laws
        offset = np.zeros(laws.coefficient.shape[:2], dtype=complex)
        passed = np.arange(laws.exponent.shape[1]) > self.zone[:, None]
        np.add.at(offset, self.port, (shares[:, None] - passed) * self.jump[:, None])
        return self.ports.varied(laws.plus_constant(offset), self.ports.ranges)

    def settle(self, guess: Flow, solve: Callable[[Flow], Flow | None]) -> Flow | None:
        """The flow whose shares agree with its voltages. `solve` finds one near its argument.

        A share that turns back halves its stride, and so closes in on a voltage at the step.
        """
        shares, flow = self.shares(guess), guess
        stride, before = np.ones(len(self)), np.zeros(len(self))
        for _ in range(_MOST_ROUNDS):
            if (found := solve(replace(flow, ports=self.held(shares)))) is None:
                return None
            flow = found
            if not (pull := np.sign(self.shares(flow) - shares)).any():
                return replace(flow, ports=self.ports)
            if stride[pull != 0].max() < _SETTLED:
                break
            stride = np.minimum(stride * np.where(pull * before < 0, 0.5, _REGROWTH), 1)
            shares, before = np.clip(shares + pull * stride, 0, 1), pull
        raise CaughtAtStep(self._why_caught(np.flatnonzero(pull)), flow)

    def _why_caught(self, steps: Array) -> str:
        loads, owner = self.ports.circuit.net.loads, self.ports.owner[self.port]
        named = (f"{loads[owner[k]].name!r} at {figure(self.at[k] ** 0.5, 4)} pu" for k in steps)
        return (
            "the power flow has no solution, but this is no voltage collapse: a load's power has a "
            "step, and on each side of it the voltage moves to the other, for "
            f"{listed(list(dict.fromkeys(named)), 3)}"
        )
