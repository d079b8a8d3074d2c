"""Taps and banks by slot, under a limit on their moves, for a schedule to be found around."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax._words import counted
from opfrelax.circuit.ports import Ports
from opfrelax.network.devices import Load
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.run import prepare
from opfrelax.problem.opf import Opf
from opfrelax.scheduling.on_feeder.conditions import Conditions
from opfrelax.scheduling.on_feeder.demand import Demand
from opfrelax.scheduling.on_feeder.slot_copies import slot_and_name
from opfrelax.scheduling.task import Outcome
from opfrelax.search.clock import Clock
from opfrelax.studies.settings.direct import Scheduler
from opfrelax.studies.settings.direct_study import Most, movers_for, with_movers
from opfrelax.studies.settings.period import Period, Rows

_AT_THESE_TAPS = (
    "The taps and banks were scheduled first, in {}, for charging that ignores the network. "
    "Others may do better, so no bound is given."
)


@dataclass(frozen=True)
class TapPlan:
    nets: Sequence[Network]  # by slot
    banks: Collection[str]
    table: pd.DataFrame

    @classmethod
    def of(cls, limits: Opf, conditions: Conditions, demand: Demand, most: Most) -> Self:
        """`limits` is an OPF of the feeder, and `demand` has a first plan on whole slots."""
        kw = demand.at_sites(demand.first_energy, np.zeros(demand.storage.floor.shape))
        chargers = [
            Load(
                f"\0site {k}",
                site.bus.name,
                1.0,
                phases=site.phases,
                connection="wye" if len(site.phases) == 1 else "delta",
                neutral=site.bus.neutrals[0] if site.bus.neutrals else 0,
            )
            for k, site in enumerate(demand.sites.sites)
        ]
        net = with_movers(limits.circuit.net, movers_for(most)).add(*chargers)
        powers = zip(np.hstack([conditions.load_kva, kw]).tolist(), conditions.devices, strict=True)
        rows = [_in_slot(net, kva, devices) for kva, devices in powers]
        objective: Any = "supply" if demand.aim in ("flatten", "cost") else "loss"
        opf = replace(limits, ports=prepare(net, "as-given"), objective=objective)
        period = Period(Rows(rows, pd.DataFrame(index=range(len(rows)))), opf, most)
        clock, controls = Clock.of(None, has_default=True), LocalControls(opf.ports)
        with _deadline.following(lambda: clock.budget - clock.elapsed):
            *_, best = Scheduler(period, controls).improvements()
        banks = {bank.control.capacitor for bank in controls.banks}
        table = period.table(best.flows).filter(regex="^(tap:|setting:|(tap|bank)_steps)")
        return cls([flow.network() for flow in best.flows], banks, table)

    def applied(self, conditions: Conditions) -> Conditions:
        devices, branches = ([getattr(n, g) for n in self.nets] for g in ("devices", "branches"))
        return conditions._replace(devices=devices, branches=branches)

    def pinned(self, copies: Ports) -> Ports:
        """With the planned banks held where each slot's copy has them."""
        names = [slot_and_name(device.name)[1] for device in copies.circuit.net.devices]
        held = np.isin(names, list(self.banks))[copies.owner[copies.devices]]
        r, kvar = copies.ranges, copies.as_found.device.imag
        q_min, q_max = np.where(held, kvar, [r.q_min, r.q_max])
        return replace(copies, ranges=replace(r, q_min=q_min, q_max=q_max))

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


def _in_slot(net: Network, kva: Sequence[complex], devices: Sequence[Any]) -> Network:
    loads = (replace(d, kw=s.real, kvar=s.imag) for d, s in zip(net.loads, kva, strict=True))
    return net.replace(loads=list(loads), devices=devices)
