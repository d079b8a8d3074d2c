"""Taps and banks by slot, under a limit on their moves, for a schedule to be found around."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax._words import counted
from opfrelax.circuit.ports import Ports
from opfrelax.network.devices import Load
from opfrelax.network.model import Network, unchecked
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem.opf import Opf
from opfrelax.scheduling.on_feeder.conditions import Conditions
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.task import Outcome
from opfrelax.search.clock import Clock
from opfrelax.studies.settings.direct import Scheduler
from opfrelax.studies.settings.direct_study import Most, movers_for, with_movers
from opfrelax.studies.settings.period import Period, PeriodRows
from opfrelax.transforms import constant_power

_AT_THESE_TAPS = (
    "The taps and banks were scheduled first, in {}, for charging that ignores the network. "
    "Others may do better, so no bound is given."
)


@dataclass(frozen=True)
class TapPlan:
    nets: Sequence[Network]  # by slot
    holds_banks: bool
    table: pd.DataFrame

    @classmethod
    def of(
        cls, limits: Opf, conditions: Conditions, demand: Demand, most: Most, loads: Loads
    ) -> Self:
        """`limits` is an OPF of the feeder, and `demand` has a first plan on whole slots."""
        kw = demand.at_sites(demand.first_energy, np.zeros(demand.storage.floor.shape))
        chargers = [Load(**demand.sites.wiring(k), kw=1.0) for k in range(kw.shape[1])]
        net, rows = with_movers(limits.circuit.net, movers_for(most)).add(*chargers), []
        for own, drawn in zip(conditions.nets, kw.tolist(), strict=True):
            charging = (replace(d, kw=p) for d, p in zip(chargers, drawn, strict=True))
            rows.append(net.replace(loads=[*own.loads, *charging], devices=own.devices))
        if loads == "constant-power":  # a period takes its rows as given
            net, *rows = map(constant_power, (net, *rows))
        objective: Any = "supply" if demand.aim in ("flatten", "cost") else "loss"
        opf = replace(limits, ports=prepare(net, "as-given"), objective=objective)
        period = Period(PeriodRows(rows, pd.DataFrame(index=range(len(rows)))), opf, most)
        clock, controls = Clock.of(None, has_default=True), LocalControls(opf.ports)
        with _deadline.following(lambda: clock.budget - clock.elapsed):
            *_, best = Scheduler(period, controls).improvements()
        table = period.table(best.flows).filter(regex="^(tap:|setting:|(tap|bank)_steps)")
        planned = zip(conditions.nets, (flow.network() for flow in best.flows), strict=True)
        nets = [unchecked(own, devices=new.devices, branches=new.branches) for own, new in planned]
        return cls(nets, bool(controls.banks), table)

    def pinned(self, ports: Ports) -> Ports:
        """With the planned banks held where the network has them."""
        r, kvar = ports.ranges, ports.as_found.device.imag
        q_min, q_max = np.where(self.holds_banks & (r.nameplate != 0), kvar, [r.q_min, r.q_max])
        return replace(ports, ranges=replace(r, q_min=q_min, q_max=q_max))

    def qualified(self, found: Outcome) -> Outcome:
        """A verdict at these taps is none on the whole problem."""
        steps = int(self.table[["tap_steps", "bank_steps"]].to_numpy().sum())
        notes = [note for note in found.notes if not note.startswith("The bound")]
        notes.append(_AT_THESE_TAPS.format(counted(steps, "step")))
        found = replace(found, bound=None, gap=None, notes=notes)
        if found.objective is None:
            return replace(found, status="failed", message=f"At the planned taps: {found.message}")
        columns: dict[str, Array] = {str(name): own.to_numpy() for name, own in self.table.items()}
        message = "A power flow confirms every slot, but no bound is known."
        return replace(
            found, status="feasible", message=message, by_slot={**found.by_slot, **columns}
        )
