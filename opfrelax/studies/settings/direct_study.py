"""A study whose rows are linked by a limit on the moves of taps and banks."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from opfrelax import _deadline
from opfrelax._words import counted, listed
from opfrelax.errors import InputError
from opfrelax.network.controls import CapacitorControl, Control, InverterControl, RegulatorControl
from opfrelax.network.devices import Capacitor
from opfrelax.network.locks import with_locks
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.search.clock import Clock
from opfrelax.solving.methods import Request
from opfrelax.studies.plan import StudyPlan
from opfrelax.studies.scenarios import Scenarios
from opfrelax.studies.settings.bound import free_dispatch
from opfrelax.studies.settings.direct import Scheduler
from opfrelax.studies.settings.period import Period, PeriodRows

Most = tuple[int | None, int | None]  # steps of the taps, and of the banks
_OPTIONS = "objective vmin vmax ratings max_unbalance discrete locked controls gap budget"
_ROW_GAP = 1e-3


def with_movers(net: Network, wanted: Collection[str], curves: bool = False) -> Network:
    """With a control, as a handle, on each tap and bank that `wanted` names, by kind or by name."""
    taps = [b.name for b in net.branches if getattr(b, "tap_range", None)]
    banks = [d.name for d in net.devices if isinstance(d, Capacitor)]
    if unknown := set(wanted) - {"taps", "capacitors", *taps, *banks}:
        raise InputError(
            "with a limit on steps, discrete takes taps, capacitors, or the name of one; "
            f"not {min(unknown, key=str)!r}"
        )
    handles: list[Control] = [
        *(RegulatorControl(name, name) for name in taps if {"taps", name} & set(wanted)),
        *(CapacitorControl(n, n, "time", 0, 24) for n in banks if {"capacitors", n} & set(wanted)),
    ]
    if not handles:
        raise InputError("the network has no tap or capacitor whose steps could be limited")
    plants = [c for c in net.controls if curves and isinstance(c, InverterControl)]
    return net.replace(controls=[*handles, *plants])


def movers_for(most: Most) -> list[str]:
    """The kinds that move by default: those that have a limit."""
    return [kind for kind, n in zip(("taps", "capacitors"), most, strict=True) if n is not None]


def direct_studies(plan: StudyPlan, most: Most) -> pd.DataFrame:
    """A study's table. Its rows are solved together, so none goes to a worker or a journal."""
    if plan.keep or plan.setpoints:
        raise InputError(
            f"a limit on steps does not go with {'keep' if plan.keep else 'setpoints'}"
        )
    tables, notes = [], dict[str, None]()
    for member in plan.members:
        if member.net is None:
            raise InputError(member.fault)
        tables.append(table := direct_study(member.net, plan.scenarios, most, plan.options))
        table.insert(0, "network", member.label)
        notes |= dict.fromkeys(table.attrs.pop("notes"))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["notes"] = tuple(notes)
    return table


def direct_study(
    net: Network, scenarios: Scenarios, most: Most, options: Mapping[str, Any]
) -> pd.DataFrame:
    """The best schedule found, beside each row's bound without the limit. `options` are solve's."""
    if others := sorted(set(options) - set(_OPTIONS.split())):
        raise InputError(f"a limit on steps does not go with {listed(others)}")
    clock, get = Clock.of(options.get("budget"), True), options.get
    wanted, locked = (_names(get(name)) for name in ("discrete", "locked"))
    net, own = with_locks(net, locked, wanted), net.controls
    net = with_movers(net, wanted or movers_for(most), curves=get("controls") == "local")
    asked = Requirements(False, get("ratings", False), get("max_unbalance"))
    limits = get("vmin"), get("vmax"), get("gap", _ROW_GAP)
    request = Request("auto", get("objective"), "as-given", *limits, Settings(), None, asked)
    period = Period(PeriodRows.of(net, scenarios), request.opf(net), most)
    with _deadline.following(lambda: clock.budget / 2 - clock.elapsed):
        *_, best = Scheduler(period, LocalControls(period.opf.ports)).improvements()
    with _deadline.following(lambda: clock.budget - clock.elapsed):
        free = free_dispatch(period, request, best.flows)
    table = period.table(best.flows)
    verdicts = _verdicts(table, free.bounds, request.gap)
    table.insert(table.columns.tolist().index("tap_steps") + 2, "message", verdicts.pop("message"))
    for place, column in enumerate(verdicts.items(), len(period.rows.labels.columns)):
        table.insert(place, *column)
    table.attrs["notes"] = (
        *net.notes,
        *period.rows.notes,
        f"The schedule takes {counted(table['tap_steps'].sum(), 'tap step')} and "
        f"{counted(table['bank_steps'].sum(), 'bank step')}. No other device is dispatched. "
        "A row's bound is with every tap, bank and device free.",
        *_switched_off([c.name for c in own if c not in net.controls]),
        *free.notes,
    )
    return table


def _switched_off(controls: list[str]) -> list[str]:
    said = f"These controls are off, so what is not scheduled stays: {listed(controls)}."
    return [said] * bool(controls)


def _names(given: Any) -> set[str]:
    return {given} if given and isinstance(given, str) else set(given or ())


def _verdicts(table: pd.DataFrame, bounds: list[float], tolerance: float) -> dict[str, Any]:
    """Takes the objective out of the rows that break a limit."""
    bound, broken = np.array(bounds), table["limits_broken"].to_numpy() > 0
    value = np.where(broken, np.nan, table.pop("objective"))
    lower = np.where(np.isfinite(bound), bound, np.nan)
    gap = (value - lower) / np.maximum(abs(value), 1e-12)
    status = np.where(gap <= tolerance, "optimal", "feasible")
    status = np.where(broken, np.where(bound == math.inf, "infeasible", "failed"), status)
    messages = {
        "infeasible": "No setting of the taps and banks keeps the limits.",
        "failed": "No schedule was found that keeps this row's limits.",
    }
    return {
        "status": status.astype(object),
        "objective": value,
        "lower_bound": lower,
        "gap": gap,
        "message": [messages.get(word, "") for word in status],
    }
