"""Least curtailment, and other proofs on weak feeders: python -m benchmarks.curtailment [CASE ...]

A case is a feeder of `solar/` or `weak/`, such as `lv`; one with plants of our own, as
FEEDER:PLANTS:SEED or FEEDER:vars; `max-min`; `J1`; or `hosting`. Patterns such as `ieee13_*` pick
several. Seconds are those of the processor. It also runs on earlier releases.
"""

import argparse
import csv
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from time import perf_counter, process_time

import numpy as np

import opfrelax as opf
from benchmarks.feeders import DATA
from benchmarks.search import most_for_the_least, with_roofs
from opfrelax.network.solar import is_solar

OWN = ("ieee123:15:1", "ieee123:60:2", "lv:30:1", "lv:55:2", "lv_vars:55:1", "lv_vars:40:2")
OWN += ("ckt5:150:3", "ckt5:400:1", "ckt5:700:2", "ckt5:vars")
OWN += ("ieee13_9mw:5:1", "ieee13_15mw:9:2", "ieee34_3mw:10:1", "ieee34_6mw:30:2")
OWN += ("ieee34_3mw_vars:15:3",)
KVAR_PER_KW = 0.1  # with 0.44, as in `lv_vars`, ckt5 need curtail nothing


def with_vars(net):
    def giving(plant):
        return replace(plant, kvar_min=-KVAR_PER_KW * plant.kw, kvar_max=KVAR_PER_KW * plant.kw)

    return net.replace(devices=[giving(d) if is_solar(d) else d for d in net.devices])


def with_other_plants(net, count, seed):
    """As much solar as before, at other loads and in other sizes."""
    random, plants = np.random.default_rng(seed), [d for d in net.devices if is_solar(d)]
    loads = [load for load in net.loads if load.connection == "wye" and len(load.phases) == 1]
    sizes = random.uniform(0.5, 1.5, count)
    sizes *= sum(plant.kw for plant in plants) / sizes.sum()
    share = plants[0].kvar_max / plants[0].kw
    new = [
        opf.Inverter(
            f"own{k}",
            loads[at].bus,
            1.1 * kw,
            kw,
            phases=loads[at].phases,
            curtailable=True,
            kvar_min=-share * kw,
            kvar_max=share * kw,
        )
        for k, (at, kw) in enumerate(zip(random.permutation(len(loads)), sizes, strict=False))
    ]
    return net.replace(devices=[d for d in net.devices if not is_solar(d)] + new)


def curtailment(folder, row, own, **effort):
    net = opf.read(DATA / folder / row["master"])
    if own:
        net = with_vars(net) if own == ["vars"] else with_other_plants(net, *map(int, own))
    limits = {side: float(row[side]) for side in ("vmin", "vmax")}
    return partial(opf.solve, net, objective="curtailment", **limits, **effort)


def max_min(**effort):
    model = opf.build(with_roofs("ieee123", 150), vmax=1.1, loads="constant-power")
    most_for_the_least(model)
    return partial(model.solve, **effort)


def least_loss(vmin, vmax, **effort):
    net = opf.read(DATA / "opendss" / "J1" / "Master_withPV.dss")
    return partial(opf.solve, net, vmin=vmin, vmax=vmax, **effort)


def cases():
    """Yield each name, its limits, its best known objective, and what prepares its solve."""
    for folder in ("solar", "weak"):
        with (DATA / folder / "reference.csv").open() as file:
            rows = list(csv.DictReader(file))
        for row in rows:
            feeder, limits = row["master"].removesuffix(".dss"), f"{row['vmin']}–{row['vmax']}"
            for name in (feeder, *(own for own in OWN if own.startswith(f"{feeder}:"))):
                own = name.split(":")[1:]
                best = "" if own else row["best_known_curtailed_kw"]
                yield name, limits, best, partial(curtailment, folder, row, own)
    yield "max-min", "0.9–1.1", "-96.38", max_min
    for vmin, vmax in ((0.8, 1.2), (0.9, 1.1)):
        yield "J1", f"{vmin}–{vmax}", "353.423", partial(least_loss, vmin, vmax)


def measured(solve):
    started = perf_counter(), process_time()
    result = solve()
    wall, seconds = perf_counter() - started[0], process_time() - started[1]
    steps = result.history
    gaps = (steps.objective - steps.lower_bound) / steps.objective.abs()
    has_point = steps.objective <= result.objective + 1e-6 * abs(result.objective)
    times = [steps.seconds[met].min() for met in (has_point, *(gaps <= g for g in (0.05, 0.01)))]
    cells = [f"{value * seconds / wall:.1f}".replace("nan", "") for value in (*times, wall)]
    return f"{result.objective:.7g}", f"{result.gap:.3%}", *cells


def hosting():
    net, started = opf.read("ieee123"), perf_counter()
    table = opf.hosting_capacity(net, vmin=0.95, vmax=1.05, workers=1)
    seconds = (perf_counter() - started) / len(table)
    print(f"\nHosting capacity on IEEE 123: {seconds:.2f} s a bus")
    print(table.status.value_counts().to_string())
    print(table[table.status != "optimal"].drop(columns="message").to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--gap", type=float, default=1e-5)
    parser.add_argument("--budget", type=float)
    given = parser.parse_args()

    def is_picked(name):
        return any(fnmatch(name, pattern) for pattern in given.patterns)

    print("| Case | Limits, pu | Best known, kW | Found, kW | Gap | Point, s | 5% gap, s |", end="")
    print(" 1% gap, s | In all, s |\n" + "|---" * 9 + "|")
    opf.solve(opf.read("sce47"), "socp")  # so that no case pays for the imports
    for name, limits, best, prepare in cases():
        if is_picked(name):
            cells = measured(prepare(gap=given.gap, budget=given.budget))
            print(f"| {' | '.join([name, limits, best, *cells])} |", flush=True)
    if is_picked("hosting"):
        hosting()


if __name__ == "__main__":
    main()
