"""Least curtailment and hosting capacity: python -m benchmarks.curtailment [CASE ...]

A case is a feeder with solar, such as `lv`; one with plants of our own, as FEEDER:PLANTS:SEED, such
as `ieee123:60:2`; or `hosting`. The seconds are those of the wall clock.
"""

import csv
import sys
from time import perf_counter

import numpy as np

import opfrelax as opf
from benchmarks.feeders import DATA
from opfrelax.network.solar import is_solar

OWN = ("ieee123:15:1", "ieee123:60:2", "lv:30:1", "lv:55:2", "lv_vars:55:1", "lv_vars:40:2")
OWN += ("ckt5:150:3", "ckt5:400:1", "ckt5:700:2")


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


def curtailment(case, known):
    name, *own = case.split(":")
    row, net = known[name], opf.read(DATA / "solar" / f"{name}.dss")
    net = with_other_plants(net, *map(int, own)) if own else net
    started = perf_counter()
    result = opf.solve(
        net, objective="curtailment", vmin=float(row["vmin"]), vmax=float(row["vmax"])
    )
    seconds, steps = perf_counter() - started, result.history
    best, bound = float(row["best_known_curtailed_kw"]), float(row["released_bound_kw"])
    before = ["", ""] if own else [f"{best:.6g}", f"{1 - bound / best:.1%}"]
    times = [steps.seconds[steps.objective <= result.objective * (1 + 1e-6)].min()]
    times += [
        steps.seconds[steps.lower_bound >= (1 - g) * steps.objective].min() for g in (1e-2, 1e-3)
    ]
    cells = [case, *before, f"{result.objective:.7g}", f"{result.gap:.3%}"]
    cells += [f"{value:.1f}".replace("nan", "") for value in (*times, seconds)]
    print(f"| {' | '.join(cells)} |", flush=True)


def hosting():
    net, started = opf.read("ieee123"), perf_counter()
    table = opf.hosting_capacity(net, vmin=0.95, vmax=1.05, workers=1)
    seconds = (perf_counter() - started) / len(table)
    print(f"\nHosting capacity on IEEE 123: {seconds:.2f} s a bus")
    print(table.status.value_counts().to_string())
    print(table[table.status != "optimal"].drop(columns="message").to_string())


def main(*cases):
    with (DATA / "solar" / "reference.csv").open() as file:
        known = {row["master"].removesuffix(".dss"): row for row in csv.DictReader(file)}
    print("| Case | Best known, kW | First release's gap | Curtailed, kW | Gap |", end="")
    print(" Point, s | 1% gap, s | 0.1% gap, s | In all, s |\n" + "|---" * 9 + "|")
    for case in cases or (*known, *OWN, "hosting"):
        hosting() if case == "hosting" else curtailment(case, known)


if __name__ == "__main__":
    main(*sys.argv[1:])
