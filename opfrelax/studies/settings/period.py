"""The rows of a period, and how a run of the taps and banks through them is judged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.modelling.changes import on_same_circuit
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.circuit import (
    ControlledFlow,
    ControlState,
    LocalControls,
    Scenario,
)
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.tables import totals
from opfrelax.problem.opf import Opf
from opfrelax.search.incumbent import FEASIBILITY_TOL
from opfrelax.studies.notes import refuse_idle
from opfrelax.studies.scaling import Scaling
from opfrelax.studies.scenarios import Scenarios

MARGIN = 1e-4  # of a limit's size: OpenDSS's own tolerance, by default
MOST_ROWS = 1500
MOST_LOAD_ROWS = 3_000_000  # rows × loads and devices: each row keeps its own
_TIMES = ("time", "timestamp", "datetime")
_NO_CLOCK = "The rows' times do not rise from each to the next, so every row counts alike, in kW."


@dataclass(frozen=True)
class PeriodRows:
    """A network for each row. They differ only in their loads and devices."""

    nets: Sequence[Network]
    labels: pd.DataFrame
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, net: Network, scenarios: Scenarios) -> Self:
        most = min(MOST_ROWS, MOST_LOAD_ROWS // max(len(net.loads) + len(net.devices), 1))
        if len(scenarios) > most:
            raise InputError(
                f"the period has {len(scenarios):,} rows, and the limit for this network is "
                f"{most:,}; take longer steps, or some days that stand for the rest"
            )
        scaling = Scaling(net, scenarios.columns)
        refuse_idle({c for c, parts in scaling.reached.items() if not parts}, scenarios)
        nets = [scaling.network(row) for row in scenarios.factors] if scenarios.columns else [net]
        rows = cls(nets, scenarios.labels, scenarios.notes)
        is_unclear = rows.clock is None and any(name in rows.labels for name in (*_TIMES, "hour"))
        return replace(rows, notes=[*rows.notes, _NO_CLOCK]) if is_unclear else rows

    @cached_property
    def clock(self) -> Array | None:
        """Hours since the first midnight, if the rows are a time series."""
        hours = None
        for name in _TIMES:
            if name in self.labels and self.labels[name].dtype.kind == "M":
                times = self.labels[name]
                hours = (times - times.iloc[0].normalize()) / pd.Timedelta(hours=1)
        if "hour" in self.labels:
            hours = pd.to_numeric(self.labels["hour"], errors="coerce")
        values = None if hours is None else hours.to_numpy(float, na_value=np.nan)
        return values if values is not None and (np.diff(values, prepend=-1) > 0).all() else None

    @cached_property
    def hours(self) -> Array | None:
        """How long each row lasts."""
        if self.clock is None or len(self.clock) < 2:
            return None
        return np.append(steps := np.diff(self.clock), steps[-1])


class Merit(NamedTuple):
    """Less is better, in this order."""

    excess: float  # over the limits; it counts many small breaches as worse than one of their sum
    extra_steps: int
    close_calls: int  # limits that are kept by less than `MARGIN`
    value: float


FAILED, UNKNOWN = Merit(math.inf, 0, 0, math.inf), Merit(0, 0, 0, -math.inf)


@dataclass(frozen=True)
class Period:
    """`opf` has the objective and the limits, on the network that the rows vary."""

    rows: PeriodRows
    opf: Opf
    most_steps: tuple[int | None, int | None] = (None, None)  # of the taps, and of the banks

    def __post_init__(self) -> None:
        for name, most in zip(("max_tap_steps", "max_bank_steps"), self.most_steps, strict=True):
            if most is not None and (type(most) is not int or most < 0):
                raise InputError(f"{name} must be a whole number from 0, not {most!r}")

    def __len__(self) -> int:
        return len(self.rows.nets)

    @cached_property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.rows.hours is None else self.rows.hours

    @cached_property
    def scenarios(self) -> list[Scenario]:
        circuit, clock = self.opf.circuit, self.rows.clock
        circuit.open_circuit  # noqa: B018  # so that the rows inherit it, and the factors
        ports = (compile_ports(on_same_circuit(circuit, n), "as-given") for n in self.rows.nets)
        hours = [None] * len(self) if clock is None else clock.tolist()
        return [
            Scenario(p, p.as_found, h, HeldBuses.of(p)) for p, h in zip(ports, hours, strict=True)
        ]

    @cached_property
    def _opfs(self) -> list[Opf]:
        return [replace(self.opf, ports=scenario.ports) for scenario in self.scenarios]

    @cached_property
    def _limits_follow_taps(self) -> bool:
        """Limits on current are written in the circuit's own matrices."""
        tapped = [b.name for b in self.opf.circuit.net.branches if getattr(b, "tap_range", None)]
        return any(
            f.kind == "current_amps" and np.isin(f.name, tapped).any() for f in self.opf.limits
        )

    def readings(self, row: int, controlled: ControlledFlow) -> tuple[float, Array]:
        """A row's part of the objective, and how far it is past each side of each limit."""
        flow, opf, sides = controlled.flow, self.opf, []
        y = opf.layout.at(flow)
        for family in (replace(opf, ports=flow.ports) if self._limits_follow_taps else opf).limits:
            value = family.measure(flow, y)
            sides += [(value - family.high) / family.size, (family.low - value) / family.size]
        excess = np.maximum(np.concatenate([[], *sides]), -1)
        return float(self.weights[row]) * self._opfs[row].value(flow), excess

    def score(self, row: int, flow: ControlledFlow) -> Merit:
        """Of one row alone."""
        value, excess = self.readings(row, flow)
        close = (excess > -MARGIN) & (excess <= FEASIBILITY_TOL)
        return Merit(excess_of(excess), 0, int(close.sum()), value)

    def extra_steps(self, controls: LocalControls, states: Sequence[ControlState]) -> int:
        made = zip(steps_in(controls, states).sum(axis=0).tolist(), self.most_steps, strict=True)
        return sum(max(steps - most, 0) for steps, most in made if most is not None)

    def table(self, flows: Sequence[ControlledFlow]) -> pd.DataFrame:
        """A row for each flow, with its taps and banks."""
        controls, rows = flows[0].controls, []
        names = [f"tap:{r.control.branch}" for r in controls.regulators]
        names += [f"setting:{bank.control.capacitor}" for bank in controls.banks]
        steps = steps_in(controls, [flow.state for flow in flows]).tolist()
        for k, flow in enumerate(flows):
            value, excess = self.readings(k, flow)
            rows.append(
                {"objective": value / self.weights[k], **totals(flow.flow)}
                | {"limits_broken": int((excess > FEASIBILITY_TOL).sum())}
                | dict(zip(("tap_steps", "bank_steps"), steps[k], strict=True))
                | dict(zip(names, (*flow.state.taps, *flow.state.settings), strict=True))
            )
        return pd.concat([self.rows.labels, pd.DataFrame(rows)], axis=1)


def excess_of(sides: Array) -> float:
    """In whole margins, so that a breach which nothing can mend does not decide by its noise."""
    return float(np.sqrt(MARGIN * np.ceil(sides[sides > FEASIBILITY_TOL] / MARGIN)).sum())


def steps_in(controls: LocalControls, states: Sequence[ControlState]) -> Array:
    """Rows × (taps, banks): the steps from the row before. The first row starts where it may."""
    moves = (controls.steps_between(a, b) if a != b else (0, 0) for a, b in pairwise(states))
    return np.array([(0, 0), *moves])
