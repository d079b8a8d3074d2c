"""Scheduling: speed against the central program, growth to a million EVs, and the two feeders.

    python -m benchmarks.scheduling [--quick]

Fleets and load profiles are seeded stand-ins, not measurements.
"""

import argparse
from dataclasses import replace
from time import process_time

import numpy as np
import pandas as pd

import opfrelax as opf
from benchmarks.fleets import base_load, overnight_fleet, stressed
from benchmarks.measure import in_new_process, peak_megabytes, print_table, timed
from opfrelax.io.parsing.times import Calendar
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.horizon import read_horizon
from opfrelax.scheduling.requests import Reading, place_requests, read_records
from opfrelax.scheduling.site import SiteProblem

MARGINS = {"flatten": 1.002, "cost": 1.05}  # of the site limit over the least peak


def at_slot(net, requests, base_kw, rates):
    """The feeder at night in one slot, with the requests as plain loads."""
    factor = base_kw / sum(load.kw for load in net.loads)
    loads = [replace(d, kw=d.kw * factor, kvar=d.kvar * factor) for d in net.loads]
    for row, kw in zip(requests.itertuples(), rates, strict=True):
        phases = None if pd.isna(row.phase) else [int(row.phase)]
        loads.append(opf.Load(f"ev{row.id}", row.bus, float(kw), phases=phases))
    dark = [replace(d, kw=0.0) if isinstance(d, opf.Inverter) else d for d in net.devices]
    return net.replace(loads=loads, devices=dark)


def against_central(count):
    requests, base = overnight_fleet(count), base_load(6 * count, 96)
    opf.schedule(requests[:10], base, method="central")  # loads the libraries
    quick, ours = timed(lambda: opf.schedule(requests, base, gap=1e-6), repeats=3)
    slow, tight = timed(lambda: opf.schedule(requests, base))
    central, answer = timed(lambda: solve_with_clarabel(requests, base, 1e-6))
    runs = (
        ("central program, Clarabel at 1e-6", *answer, central),
        ("Algorithm 1, gap 1e-6", ours.iterations, ours.objective, quick),
        ("Algorithm 1, default (1e-12)", tight.iterations, tight.objective, slow),
    )
    print_table(
        f"{count:,} EVs × 96 slots",
        ["method", "iterations", "above the optimum", "seconds", "central ÷ this"],
        [
            (label, steps, f"{value / tight.lower_bound - 1:.1e}", f"{t:.2f}", f"{central / t:.1f}")
            for label, steps, value, t in runs
        ],
    )


def solve_with_clarabel(requests, base, tolerance):
    """The central program at its leanest: built and solved, with no repair and no proof."""
    from opfrelax.scheduling.central import Central  # CVXPY would count in the memory figures

    horizon = read_horizon(base, Calendar())
    fleet = place_requests(read_records(requests, Reading()), horizon.slots, partial=False).fleet
    central = Central(
        SiteProblem(
            Charging.of(fleet, len(base)),
            horizon.kw,
            Storage.of([], len(base), 1.0),
            None,
            horizon.max_kw,
        )
    )
    problem = central.problem()
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    problem.solve(solver="CLARABEL", **tolerances)
    return problem.solver_stats.num_iters, problem.value * central.unit / len(base)


def one_size(count):
    requests, base = overnight_fleet(count), base_load(6 * count, 96)
    opf.schedule(requests[:10], base)
    seconds, result = timed(lambda: opf.schedule(requests, base, gap=1e-6))
    error = (result.requests.delivered_kwh - result.requests.energy_kwh).abs().max()
    times = f"{seconds:.1f}", f"{1e6 * seconds / count:.0f}"
    return f"{count:,}", result.iterations, f"{error:.0e}", *times, f"{peak_megabytes() / 1e3:.2f}"


def growth(counts):
    print_table(
        "Growth: 96 slots, gap 1e-6, each in a process of its own",
        ["EVs", "iterations", "worst energy error, kWh", "seconds", "µs per EV", "peak GB"],
        [in_new_process(one_size, count) for count in counts],
    )


def followable(count, objective):
    """Stays to the second, under a limit that the plain schedule passes at some moments."""
    requests, base = overnight_fleet(count), base_load(2 * count, 96)
    odd = pd.to_timedelta(np.random.default_rng(1).integers(0, 60, (2, count)).ravel(), "s")
    requests["arrival"] += odd[:count]
    requests["departure"] -= odd[count:]
    requests["max_kw"] = requests.max_kw.clip(lower=7.2)
    base["price"] = np.where(base.time.dt.hour.isin([23, *range(7)]), 0.16, 0.28)
    limit = opf.schedule(requests, base, gap=1e-6).total_kw.max() * MARGINS[objective]
    options = {"objective": objective, "max_kw": limit, "instant": True, "least_kw": 4.14}
    opf.schedule(requests[:10], base, method="central")  # loads the libraries
    before, started = peak_megabytes(), process_time()
    result = opf.schedule(requests, base, **options)
    periods, seconds = result.periods, process_time() - started
    starts = ((periods.id != periods.id.shift()) | (periods.start != periods.end.shift())).mean()
    each = f"{starts * len(periods) / count:.2f}", f"{len(periods) / count:.1f}"
    costs = f"{seconds:.1f}", f"{peak_megabytes() - before:.0f}"
    return f"{count:,}", objective, result.status, f"{result.gap:.1e}", *each, *costs


def depots(counts):
    print_table(
        "`instant` and `least_kw=4.14` under a site limit: 96 slots, each in a process of its own",
        [
            "EVs",
            "objective",
            "status",
            "gap",
            "starts each",
            "periods each",
            "CPU seconds",
            "MB more",
        ],
        [in_new_process(followable, count, aim) for aim in MARGINS for count in counts],
    )


def on_feeder(name, loads):
    net, vmin, base, requests = stressed(name)
    blind = opf.schedule(requests, base).rates.to_numpy()
    slots = (at_slot(net, requests, kw, rates) for kw, rates in zip(base.kw, blind, strict=True))
    lowest = min(opf.power_flow(slot, loads=loads).vmin_pu for slot in slots)
    single, _ = timed(lambda: opf.solve(net, vmin=vmin, loads=loads), repeats=3)
    seconds, result = timed(lambda: opf.schedule(requests, base, net, vmin=vmin, loads=loads))
    voltages = vmin, f"{lowest:.4f}", f"{result.slots.vmin_pu.min():.4f}"
    verdict = result.requests.shortfall_kwh.sum(), result.status, f"{result.gap:.1e}"
    return name, loads, *voltages, *verdict, f"{seconds:.2f}", f"{seconds / single:.0f}"


def feeders(cases):
    voltages = ["limit, pu", "network-blind, pu", "scheduled, pu"]
    print_table(
        "60 requests in 24 slots; a single solve is `solve` at the same limits",
        ["feeder", "loads", *voltages, "short, kWh", "status", "gap", "seconds", "single solves"],
        [on_feeder(*case) for case in cases],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    quick = parser.parse_args().quick
    growth([1000, 10_000] if quick else [10_000, 100_000, 1_000_000])
    depots([100] if quick else [1000, 10_000])
    against_central(500 if quick else 5000)
    large = [("ieee123", "constant-power"), ("ieee123", "as-given")]
    feeders([("sce56", "as-given"), *([] if quick else large)])


if __name__ == "__main__":
    main()
