"""Every kind of job on several networks: status, gap and work.

    python -m benchmarks.search [--save FILE] [--against FILE] [PATTERN ...]

A pattern such as `flat/*` picks cases. Seconds are those of the processor. `--against` adds, from
a file that `--save` wrote for another version, its gap and its time, and our time to that gap.
"""

import argparse
import json
import math
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import cvxpy as cp

import opfrelax as opf
from benchmarks import discrete, fleets, proof
from benchmarks.feeders import DATA, master
from opfrelax.network.solar import is_solar

LOADS = {"cp": "constant-power", "given": "as-given"}
SOLAR = {"ieee123": (0.95, 1.05), "lv": (0.94, 1.1), "lv_vars": (0.94, 1.1), "ckt5": (0.95, 1.06)}
SOLAR["8500"] = SOLAR["ckt5"]


def solved(file, **options):
    net = opf.read(DATA / file if "/" in file else file)
    return partial(opf.solve, net, **options)


def built(net, write, **options):
    def run():
        model = opf.build(net, **options)
        write(model)
        return model.solve()

    return run


def flat(model):
    model.set_objective(cp.sum_squares(model.voltage_squared() - 1))


def flat_by_norm(model):
    model.set_objective(cp.norm(model.voltage_squared() - 1))


def least_greatest_current(model):
    lines = [branch.name for branch in model.network.branches if isinstance(branch, opf.Line)]
    model.set_objective(cp.max(model.branch_amps_squared(lines)))


def most_for_the_least(model):
    roofs = [device.name for device in model.network.devices if is_solar(device)]
    model.set_objective(-cp.min(model.device_kw(roofs)))


def least_worst_share(model):
    plants = [device for device in model.network.devices if is_solar(device)]
    model.set_objective(cp.max(cp.hstack([1 - model.device_kw(p.name) / p.kw for p in plants])))


def with_roofs(name, kw):
    """One at unity power factor on each wye load's phases, in place of any solar."""
    net, unity = opf.read(name), {"curtailable": True, "kvar_min": 0, "kvar_max": 0}
    roofs = [
        opf.Inverter(f"roof {load.name}", load.bus, kw, kw, phases=load.phases, **unity)
        for load in net.loads
        if load.connection == "wye"
    ]
    return net.replace(devices=[d for d in net.devices if not is_solar(d)] + roofs)


def users_jobs():
    for tag, loads in LOADS.items():
        for name in ("ieee13", "ieee123"):
            for job, write in (
                ("flat", flat),
                ("flat-norm", flat_by_norm),
                ("current", least_greatest_current),
            ):
                yield (
                    f"{job}/{name}-{tag}",
                    lambda n=name, w=write, loads=loads: built(opf.read(n), w, loads=loads),
                )
        for name, kw, vmax in (("sce56", 800, 1.05), ("sce56", 2000, 1.05), ("ieee123", 110, 1.1)):
            yield (
                f"max-min/{name}-{kw}-{tag}",
                lambda n=name, kw=kw, vmax=vmax, loads=loads: built(
                    with_roofs(n, kw), most_for_the_least, vmax=vmax, loads=loads
                ),
            )
        solar, options = opf.read("ieee13-solar"), {"objective": "curtailment", "loads": loads}
        banks = [d for d in opf.read("ieee13").devices if isinstance(d, opf.Capacitor)]
        banked = solar.replace(devices=[*filter(is_solar, solar.devices), *banks])
        for job, run in (
            ("solve", partial(opf.solve, solar, **options)),
            ("build", built(solar, lambda model: None, **options)),
            ("shares", built(solar, least_worst_share, **options)),
            ("banks", partial(opf.solve, banked, discrete="capacitors", **options)),
        ):
            yield f"curtail-{job}/ieee13-solar-{tag}", lambda run=run: run


def scheduled(name):
    net, vmin, base, requests = fleets.stressed(name)
    return partial(opf.schedule, requests, base, network=net, vmin=vmin)


def cases():
    """Each name, with what reads its input and returns the job."""
    for name in ("IEEE 123", "ckt5", "8500"):
        yield f"file-to-proof/{name}", lambda n=name: lambda: opf.solve(opf.read(master(n)))
    for name in ("sce47", "sce56", "ieee13", "ieee34", "ieee37", "ieee123"):
        yield f"loss/{name}", partial(solved, name, **proof.WIDE)
    for name, method in (("sce56", "socp"), ("ieee13", "bfm-sdp"), ("ieee123", "bfm-sdp")):
        yield f"{method}/{name}", partial(solved, name, method=method)
    for file in ("8500-Node/Master.dss", "K1/Master_NoPV.dss", "34Bus/ieee34Mod1.dss"):
        yield f"wide/{file.split('/')[0]}", partial(solved, f"opendss/{file}", **proof.WIDE)
    for name in ("IEEE 13", "IEEE 123"):
        yield (
            f"plants/{name}",
            lambda n=name: partial(opf.solve, proof.with_solar(opf.read(master(n))), **proof.WIDE),
        )
    for name in ("case14_ieee", "case118_ieee", "case5_pjm"):
        yield f"mesh/{name}", partial(solved, f"pglib/pglib_opf_{name}.m")
    yield "mesh/case24_sad", partial(solved, "pglib-stressed/pglib_opf_case24_ieee_rts__sad.m")
    for name in ("case3_lmbd", "case5_pjm"):
        yield f"tighten/{name}", partial(solved, f"pglib/pglib_opf_{name}.m", tighten=True)
    for name in ("sce56", "ieee123"):
        yield f"schedule/{name}", partial(scheduled, name)
    for name, (file, options) in discrete.CASES.items():
        yield f"discrete/{name}", partial(solved, file, **options)
    for name, (vmin, vmax) in SOLAR.items():
        options = {"objective": "curtailment", "vmin": vmin, "vmax": vmax}
        yield f"curtail/{name}", partial(solved, f"solar/{name}.dss", **options)
    yield from users_jobs()


def measured(job):
    started = perf_counter(), process_time()
    result = job()
    wall, seconds = perf_counter() - started[0], process_time() - started[1]
    row = {key: getattr(result, key) for key in ("status", "objective", "gap")}
    steps = getattr(result, "history", None)
    row["seconds"], row["bounds"] = seconds, []
    if steps is not None and "lower_bound" in steps:
        steps = steps.dropna()
        gaps = (steps.objective - steps.lower_bound) / steps.objective.abs()
        row["bounds"] = list(zip(steps.seconds * seconds / wall, gaps, strict=True))
    return row


def seconds_to(row, gap):
    """When the gap first was that narrow, to a hundredth of it; or 1e-5, if that is wider."""
    if gap is None or not row["bounds"]:
        return row["seconds"]
    return min((at for at, own in row["bounds"] if own <= max(1.01 * gap, 1e-5)), default=math.inf)


def cells(row):
    figures = (row["objective"], ".7g"), (row["gap"], ".2g"), (row["seconds"], ".2f")
    return [row["status"], *("" if value is None else format(value, f) for value, f in figures)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    given, rows = parser.parse_args(), {}
    other = json.loads(given.against.read_text()) if given.against else {}
    header = ["case", "status", "objective", "gap", "s"]
    header += [*(f"other {h}" for h in header[1:]), "other s to its gap", "our s"] * bool(other)
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    opf.solve(opf.read("sce47"), "socp")  # so that no case pays for the imports
    for name, prepare in cases():
        if any(fnmatch(name, pattern) for pattern in given.patterns):
            rows[name] = row = measured(prepare())
            line = [name, *cells(row)]
            if was := other.get(name):
                line += [*cells(was), *(f"{seconds_to(r, was['gap']):.2f}" for r in (was, row))]
            print(f"| {' | '.join(line)} |", flush=True)
            if given.save:
                given.save.write_text(json.dumps(rows))


if __name__ == "__main__":
    main()
