"""Table 5.3: the gradient projection against the convex relaxation."""

from collections import deque
from dataclasses import replace
from statistics import median
from time import perf_counter

import opfrelax as opf
from benchmarks.feeders import synthetic
from benchmarks.thesis import networks
from benchmarks.thesis.reporting import beside, markdown, printed, seconds, shown, table_row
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


def _row(case):
    theirs, relaxed = case["printed"], case["relaxed"]
    errors = [f"{error:+.1e}" for error in case["errors"]]
    speedups = [f"{ratio:.2f}" for ratio in case["speedups"]]
    errors[0], speedups[0] = (
        beside(errors[0], theirs["error"]),
        beside(speedups[0], theirs["speedup"]),
    )
    return [
        case["name"],
        beside(f"{relaxed.objective / 1e3:.6f}", theirs["relaxation_objective"]),
        beside(f"{seconds(relaxed):.2f}", theirs["relaxation_seconds"]),
        *map("; ".join, zip(errors, speedups, strict=True)),
        " / ".join(shown(gap, ".0e") for gap in case["gaps"]),
    ]


def _large(cases):
    large = [case for case in cases if int(case["printed"]["buses"]) >= _LARGE]
    if large:
        ratios = zip(*(case["speedups"] for case in large), strict=True)
        first, *others = (f"{median(each):.2f}" for each in ratios)
        theirs = median(float(case["printed"]["speedup"]) for case in large)
        cells = [beside(first, f"{theirs:.2f}"), *others]
        yield table_row([f"median from {_LARGE} buses", "", "", *cells, ""])


def _supply(row):
    """In MW: as here, and with the substation's 12.35 kV as both the base and the source."""
    net, ratio = _network(row), 12.35 / 12
    raised = networks.impedances_times(net, ratio**-2)
    raised = raised.replace(sources=[replace(net.sources[0], vm_pu=ratio)])
    supplies = [opf.solve(each, **_LIMITS).source_kw for each in (net, raised)]
    return [net.name, row["relaxation_objective"], *(f"{kw / 1e3:.4f}" for kw in supplies)]


def run(quick, out):
    rows = [row for name, row in printed("table_5_3").items() if name in _QUICK or not quick]
    methods = ["Printed steps", *(f"`{name}`" for name in _ITERATIONS)]
    yield f"""### Table 5.3: gradient projection against the relaxation

Ours [printed]. The loss is minimised within 0.95 to 1.05 pu. The thesis's feeders from 111 buses
up are parts of a private one, so seeded synthetic feeders of the same sizes stand in for them.
"Printed steps" is Algorithm 7 on the linearised derivatives with η = 1 and ε = 1e-4 pu on 1 MVA.
The next three columns are `opfrelax.solve(net, "gradient", iteration=...)`. Each gives its loss
above that of `socp`, in MW, and its speed-up over `socp`, building and solving, without the proof.
The last has the relative gap that each of those three proves by itself.

{markdown(["Network", "Loss, MW", "`socp`, s", *methods, "Proven gaps"], [])}"""
    opf.solve(opf.read("sce47"), "socp")  # so that no row pays for loading CVXPY
    cases = []
    for row in rows:
        cases.append(_measure(row))
        yield table_row(_row(cases[-1]))
    yield from _large(cases)
    header = ["Network", "Printed objective", "Supply, MW", "On 12.35 kV, source at 1.029 pu"]
    yield f"""
The printed objectives of the SCE feeders are too large to be losses in MW. With PV at no real
output, the first looks like the supply. The second is about ten times that, and is unexplained.

{markdown(header, [_supply(row) for row in rows[:2]])}

- **The stand-ins' objectives** are not comparable with the printed ones.
- **Errors.** Linearised derivatives stop short of the optimum, and the printed ε stops sooner
  still. The thesis does not print its sequence of μ, so all its columns here use ours,
  with at most 300 steps for each.
- **Speed-ups.** The baselines differ. The thesis's is CVX with SeDuMi on a 2.66 GHz Core 2 Duo;
  ours is a program built in bulk and solved by Clarabel."""
