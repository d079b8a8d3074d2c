"""Table 5.3: the gradient projection against the convex relaxation."""

from collections import deque
from dataclasses import replace
from statistics import median
from time import perf_counter

import opfrelax as opf
from benchmarks.feeders import synthetic
from benchmarks.thesis.reporting import beside, markdown, printed, seconds, shown
from opfrelax.gradient import minimise as thesis
from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.descent import Stage, descend
from opfrelax.powerflow.exact import solve_flow
from opfrelax.solving.methods import set_up

_LIMITS = {"vmin": 0.95, "vmax": 1.05}
_QUICK = ("sce47", "sce56")
_LARGE = 1091  # buses: the printed speed-up is over 70 from here on
_ITERATIONS = ("thesis-linear", "thesis", "default")


def _network(row):
    """As in §5.5.2, a PV inverter's real power is fixed. The thesis does not say at what."""
    if row["network"].startswith("sce2065"):
        return synthetic(int(row["buses"]))
    net = opf.read(row["network"])
    dark = [replace(d, kw=0) if isinstance(d, opf.Inverter) else d for d in net.devices]
    return net.replace(devices=dark)


def _with_printed_steps(net):
    """The loss and the seconds when every search starts at η = 1, and ε is 1e-4 pu."""
    started = perf_counter()
    problem = set_up(net, "gradient", "loss", "as-given", **_LIMITS)
    barrier = Barrier.of(problem, solve_flow(problem.ports, problem.ports.as_found))
    plant, rules = thesis.central(barrier, "linear"), barrier.rules()
    stages = [Stage(stage.mu, 1e-4) for stage in rules.stages]
    eta = 1 / problem.circuit.kva  # our objective is in kW
    deque(descend(plant, replace(rules, stages=stages, eta=eta, spectral=False)), maxlen=0)
    return problem.value(plant.flow), perf_counter() - started


def _measure(row):
    net = _network(row)
    relaxed = opf.build(net, "socp", **_LIMITS).solve()
    results = [opf.solve(net, "gradient", iteration=name, **_LIMITS) for name in _ITERATIONS]
    runs = [_with_printed_steps(net), *((r.objective, seconds(r)) for r in results)]
    return {
        "name": net.name,
        "printed": row,
        "relaxed": relaxed,
        "errors": [(loss - relaxed.objective) / 1e3 for loss, _ in runs],
        "speedups": [seconds(relaxed) / taken for _, taken in runs],
        "gaps": [result.gap for result in results],
    }


def _accuracy(case):
    theirs, (first, *others) = case["printed"], (f"{error:+.1e}" for error in case["errors"])
    return [
        case["name"],
        beside(f"{case['relaxed'].objective / 1e3:.6f}", theirs["relaxation_objective"]),
        beside(first, theirs["error"]),
        *others,
        " / ".join(shown(gap, ".0e") for gap in case["gaps"]),
    ]


def _speed(case):
    theirs, (first, *others) = case["printed"], (f"{ratio:.2f}" for ratio in case["speedups"])
    taken = beside(f"{seconds(case['relaxed']):.2f}", theirs["relaxation_seconds"])
    return [case["name"], taken, beside(first, theirs["speedup"]), *others]


def _large(cases):
    large = [case for case in cases if int(case["printed"]["buses"]) >= _LARGE]
    if not large:
        return []
    ours = [f"{median(ratios):.2f}" for ratios in zip(*(c["speedups"] for c in large), strict=True)]
    theirs = median(float(case["printed"]["speedup"]) for case in large)
    return [[f"median from {_LARGE} buses", "", beside(ours[0], f"{theirs:.2f}"), *ours[1:]]]


def run(quick, out):
    rows = [row for name, row in printed("table_5_3").items() if name in _QUICK or not quick]
    opf.solve(opf.read("sce47"), "socp")  # so that no row pays for loading CVXPY
    cases = [_measure(row) for row in rows]
    methods = ["Printed steps", *(f"`{name}`" for name in _ITERATIONS)]
    supplied = [f"{case['relaxed'].source_kw / 1e3:.4f}" for case in cases[:2]]
    return f"""### Table 5.3: gradient projection against the relaxation

Ours [printed]. The loss is minimised within 0.95 to 1.05 pu. The thesis's feeders from 111 buses
up are parts of a private one, so seeded synthetic feeders of the same sizes stand in for them.
"Printed steps" is Algorithm 7 on the linearised derivatives with η = 1 and ε = 1e-4 pu on 1 MVA.
The other three columns are `opfrelax.solve(net, "gradient", iteration=...)`.

Loss above that of `socp`, in MW, and the relative gap that each of those three proves by itself:

{markdown(["Network", "Loss, MW", *methods, "Proven gaps"], [_accuracy(case) for case in cases])}

Speed-up over `socp`, building and solving, without the proof:

{markdown(["Network", "`socp`, s", *methods], [*map(_speed, cases), *_large(cases)])}

- **Objectives of the SCE feeders: unexplained.** The printed ones are too large to be losses in
  MW. With PV at no real output, as here, the substations supply {supplied[0]} and {supplied[1]} MW,
  which is near the first printed figure and a tenth of the second. The thesis prints neither its
  PV output nor its units. The stand-ins' objectives are not comparable with the printed ones.
- **Errors.** Linearised derivatives stop short of the optimum, and the printed ε stops sooner
  still. The thesis does not print its sequence of μ, so all its columns here use ours,
  with at most 300 steps for each.
- **Speed-ups.** The baselines differ. The thesis's is CVX with SeDuMi on a 2.66 GHz Core 2 Duo;
  ours is a program built in bulk and solved by Clarabel, whose seconds are beside the printed ones.
"""
