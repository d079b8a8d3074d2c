"""`opfrelax.schedule`, and the other public names of scheduling."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from opfrelax._words import listed
from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.io.parsing.reading import TableSource
from opfrelax.io.parsing.text import assuming
from opfrelax.io.parsing.times import Calendar
from opfrelax.network.model import Network
from opfrelax.network.solar import is_solar
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem.requirements import Requirements
from opfrelax.scheduling.battery import Battery, Storage, read_batteries
from opfrelax.scheduling.columns import checked, refuse_unmatched
from opfrelax.scheduling.controller import Controller
from opfrelax.scheduling.horizon import Horizon, Slots, positive, read_horizon
from opfrelax.scheduling.profile import Profile
from opfrelax.scheduling.requests import Reading, Records, only_within, place_requests, read_records
from opfrelax.scheduling.result import Schedule, assemble
from opfrelax.scheduling.task import Fairness, Method, Objective, Task
from opfrelax.scheduling.without_network import solve_without_network
from opfrelax.studies.scenarios import ScenarioSource

__all__ = ["Battery", "Controller", "Schedule", "schedule"]

_NEED_A_NETWORK = dict.fromkeys(("bus", "phase", "solar"), "there is no network")
_USUAL_SLOT = pd.Timedelta(minutes=15)


def schedule(
    requests: TableSource | None = None,
    base_load: TableSource | pd.Series | None = None,
    network: Case | None = None,
    *,
    batteries: Sequence[Battery] | TableSource = (),
    objective: Objective = "flatten",
    method: Method = "auto",
    partial: bool = False,
    gap: float | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
    max_kw: float | None = None,
    profiles: ScenarioSource = None,
    slot_minutes: float | None = None,
    default_kw: float | None = None,
    columns: Mapping[str, str] | None = None,
    encoding: str | None = None,
    instant: bool = False,
    peak_price: float | None = None,
    least_kw: float | None = None,
    fairness: Fairness | None = None,
    ganged: bool = False,
    ratings: bool = False,
    max_tap_steps: int | None = None,
    max_bank_steps: int | None = None,
) -> Schedule:
    """Choose when each request and battery draws power, and bound how far from optimal that is.

    Args:
        requests: A DataFrame, or a CSV, xlsx or JSON file, with arrival, departure, energy_kwh and
            max_kw. It may have id, min_kw, least_kw, bus and phase. Default: none.
        base_load: A Series of kW by time, or a table with time and any of kw, target_kw, max_kw,
            price and solar. Its times are the slots. Default: none.
        network: A radial feeder, or its name or path. A power flow confirms its limits in every
            slot, and the total load is the power at its source. Default: none.
        batteries: `Battery` objects, or a table of their fields. Default: none.
        objective: "flatten" is the mean square of the total load less its target, in kW². Or
            "cost", which takes the flattest of the cheapest; or "loss" or "curtailment" (of solar),
            in kWh. Default: "flatten".
        method: "central" solves one convex program, as a cross-check. "distributed" is Algorithm 1
            alone, which refuses the options that it cannot take. Default: "auto".
        partial: Whether to skip bad rows, and give requests that cannot be met as much as possible.
            Default: False.
        gap: The largest gap that counts as "optimal", as a fraction of the objective. Default:
            1e-5.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        timezone: The zone of times that have no UTC offset, such as "Europe/Berlin". Default: none.
        day_first: Whether 01/02/2024 is in February. Default: a date that could be either is
            refused.
        max_kw: The site's limit on the total load, in kW. Default: none.
        profiles: A scenario table for the network's loads and plants. Default: none.
        slot_minutes: The length of a slot without a base load, in minutes. Default: the step of
            `profiles`, or else 15.
        default_kw: The highest rate of a request that states none, in kW. Default: each must state
            one.
        columns: Which header gives each column, as in {"arrival": "Plugged"}. Default: the usual
            headers.
        encoding: The code page of text that is not Unicode, such as "cp1251". Default: "cp1252".
        instant: Whether the site's limit, and the network's, hold at every moment, and not just
            for each slot's mean. Default: False.
        peak_price: For the objective "cost", a price per kW of the greatest slot's mean. Default:
            none.
        least_kw: A charger is off, or draws at least this, unless its request has a least_kw of
            its own. Default: none.
        fairness: How `partial` shares a shortfall. "equal" takes the same share from each request;
            "max-min" makes the worst share least, and then the total. Default: the least total.
        ganged: Whether the phases of each of the network's devices move together. Default: False.
        ratings: Whether the ratings of the network's branches are limits. Default: False.
        max_tap_steps: Schedule the taps too, in at most so many steps between slots.
            Default: they stay.
        max_bank_steps: Likewise for the capacitor banks. Default: they move freely.

    Returns:
        The periods to send to each charger and its mean kW in each slot, with the status,
        objective, lower bound and gap.

    Examples:
        >>> import opfrelax as opf
        >>> import pandas as pd
        >>> stay = {"arrival": ["2025-01-15 20:00"], "departure": ["2025-01-16 00:00"]}
        >>> car = pd.DataFrame(stay | {"id": ["car"], "energy_kwh": [20], "max_kw": [11]})
        >>> kw = pd.Series([9, 5, 3, 7], pd.date_range("2025-01-15 20:00", periods=4, freq="h"))
        >>> opf.schedule(car, kw).total_kw.round(1).tolist()
        [11.0, 11.0, 11.0, 11.0]
    """
    one_of("objective", objective, get_args(Objective))
    one_of("method", method, get_args(Method))
    if gap is not None and not (isinstance(gap, float) and 0 < gap < 1):
        raise InputError(f"the gap tolerance must be between 0 and 1, not {gap!r}")
    requirements = Requirements(ganged, ratings)
    for_network = {
        f"the objective {objective}": objective in ("loss", "curtailment"),
        "loads": loads != "as-given",
        "vmin": vmin is not None,
        "vmax": vmax is not None,
        "profiles": profiles is not None,
        "ganged": ganged,
        "ratings": ratings,
        "a limit on steps": (most_steps := (max_tap_steps, max_bank_steps)) != (None, None),
    }
    if network is None and (given := [name for name, used in for_network.items() if used]):
        raise InputError(f"for {listed(given, 7)}, you need a network")
    _check_rules(objective, partial, instant, peak_price, fairness)
    peak, least = _not_negative("peak_price", peak_price), _not_negative("least_kw", least_kw)
    calendar = Calendar(timezone, day_first)
    reading = Reading(
        calendar, partial, positive("default_kw", default_kw), checked(columns), least
    )
    if least > (reading.default_kw or math.inf):
        raise InputError(f"least_kw {least:g} is above default_kw {default_kw:g}")
    with assuming(encoding):
        network = None if network is None else as_network(network)
        profile = None if profiles is None else Profile.of(profiles, calendar)
        records = _records(requests, reading, network, loads)
        horizon = _horizon(base_load, reading, network, slot_minutes, records, profile)
        stores, notes = read_batteries(batteries, _NEED_A_NETWORK if network is None else {})
    refuse_unmatched(reading.mapping, records.table, horizon.table)
    if requests is None and network is None and not stores:
        raise InputError("there is nothing to schedule; give requests, batteries or a network")
    if objective == "cost" and network is None and "price" not in horizon.table and not peak:
        raise InputError("to minimise cost, give a base load with a column 'price', per kWh")
    horizon, slots = replace(horizon, site_kw=positive("max_kw", max_kw) or math.inf), horizon.slots
    asked = place_requests(only_within(records, slots) if partial else records, slots, partial)
    storage = Storage.of(stores, slots.count, slots.hours)
    task = Task(
        horizon, asked, stores, storage, objective, method, gap, partial, instant, peak, fairness
    )
    if method == "distributed":
        _refuse_coupling(task, network)
    if network is None:
        outcome = solve_without_network(task)
    else:
        from opfrelax.scheduling.on_feeder.solve import FeederOptions, solve_on_feeder

        task, outcome = solve_on_feeder(
            task, FeederOptions(network, loads, vmin, vmax, requirements, most_steps), profile
        )
    return assemble(task, outcome, _unused_columns(task, network) + notes)


def _not_negative(name: str, value: float | None) -> float:
    return 0.0 if value == 0 and value is not False else positive(name, value) or 0.0


def _check_rules(
    objective: str, partial: bool, instant: bool, peak_price: float | None, fairness: str | None
) -> None:
    if instant not in (True, False):
        raise InputError(f"instant must be True or False, not {instant!r}")
    if peak_price and objective != "cost":
        raise InputError("peak_price is for the objective cost")
    if fairness is not None:
        one_of("fairness", fairness, get_args(Fairness))
        if not partial:
            raise InputError("fairness shares a shortfall, so it needs partial=True or --partial")


def _refuse_coupling(task: Task, network: Network | None) -> None:
    """In Algorithm 1 each request sees only the total load, and chooses from a convex set."""
    options = {
        "a network": network is not None,
        "batteries": task.batteries,
        "instant": task.instant,
        "peak_price": task.peak_price,
        "least_kw": task.requests.least_kw.any(),
        "fairness": task.fairness,
    }
    if given := [name for name, used in options.items() if used]:
        named = listed(given, 6, " or ")
        raise InputError(f"the distributed algorithm cannot take {named}; use method auto")


def _records(
    requests: TableSource | None, reading: Reading, network: Network | None, loads: Loads
) -> Records:
    if network is None or not reading.partial:
        return read_records(requests, reading)
    from opfrelax.scheduling.on_feeder.sites import refuse_misplaced

    circuit = prepare(network, loads).circuit
    return read_records(requests, reading, check=lambda table: refuse_misplaced(circuit, table))


def _horizon(
    base_load: TableSource | pd.Series | None,
    reading: Reading,
    network: Network | None,
    slot_minutes: float | None,
    records: Records,
    profile: Profile | None,
) -> Horizon:
    """The slots are the base load's. Without one they cover the profiles, or else the requests."""
    minutes = positive("slot_minutes", slot_minutes)
    if minutes is not None and not 1 / 60 <= minutes <= 1440:
        raise InputError("slot_minutes must be from one second to one day")
    length = None if minutes is None else pd.Timedelta(minutes=minutes)
    if base_load is not None:
        parts = {part.name for part in (*network.loads, *network.devices)} if network else ()
        return read_horizon(
            base_load, reading.calendar, length, "base_load", reading.mapping, parts
        )
    length = length or (profile.steps.length if profile else _USUAL_SLOT)
    if profile and (profile.dated or not len(records.table)):
        start, stop = profile.steps.first, profile.steps.end
    elif len(records.table):
        start, stop = records.arrival.min(), records.departure.max()
    else:
        raise InputError("there are no times; give requests, a base load or profiles")
    return Horizon.bare(Slots.covering(start, stop, length))


def _unused_columns(task: Task, network: Network | None) -> list[str]:
    """Call after solving, when every column that counts has been read."""
    requests = _NEED_A_NETWORK if network is None else {}
    base = dict(requests)
    if task.objective != "cost":
        base["price"] = "it is for the objective cost"
    if task.objective != "flatten":
        base["target_kw"] = "it is for the objective flatten"
    if network is not None and not any(map(is_solar, network.devices)):
        base["solar"] = "the network has no solar plant"
    is_idle = task.instant and network is None and np.isinf(task.horizon.max_kw).all()
    return [
        *["There is no site limit, so instant changes nothing."] * bool(is_idle),
        *task.horizon.unused_notes("the base load", base),
        *task.requests.unused_notes("the requests", requests),
    ]
