"""Taps, banks and switches on public feeders: python -m benchmarks.discrete [CASE ...]

The seconds are those of the wall clock.
"""

import sys
from time import perf_counter

import opfrelax as opf
from benchmarks.feeders import DATA

VOLT_VAR = {"discrete": ["taps", "capacitors"], "vmin": 0.95, "vmax": 1.05}
CASES = {
    "13-loss": ("opendss/13Bus/IEEE13Nodeckt.dss", VOLT_VAR),
    "13-supply": ("opendss/13Bus/IEEE13Nodeckt.dss", VOLT_VAR | {"objective": "supply"}),
    "34": ("opendss/34Bus/ieee34Mod1.dss", VOLT_VAR),
    "123-loss": ("opendss/123Bus/IEEE123Master.dss", VOLT_VAR),
    "123-supply": ("opendss/123Bus/IEEE123Master.dss", VOLT_VAR | {"objective": "supply"}),
    "8500": ("opendss/8500-Node/Master.dss", VOLT_VAR | {"vmin": 0.9}),
    "33bw": ("matpower/case33bw.m", {"discrete": "switches", "objective": "loss"}),
}


def main(*names: str) -> None:
    print("| Case | Status | As found | Objective | Gap | Best point, s | 1% gap, s | In all, s |")
    print("|---" * 8 + "|")
    for name in names or CASES:
        file, options = CASES[name]
        net, started = opf.read(DATA / file), perf_counter()
        result = opf.solve(net, **options)
        seconds, steps = perf_counter() - started, result.history
        best = steps.seconds[steps.objective <= (result.objective or 0) * (1 + 1e-8)].min()
        close = steps.seconds[steps.lower_bound >= 0.99 * steps.objective].min()
        figures = (result.as_found.objective, result.objective, result.gap)
        cells = ["" if value is None else f"{value:.6g}" for value in figures]
        cells += [f"{value:.1f}".replace("nan", "") for value in (best, close, seconds)]
        print(f"| {name} | {result.status} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
