"""Taps on multiphase feeders, against power flows at every setting."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from clocks import ticking
from networks import random_multiphase
from scipy.optimize import brentq
from searches import IDLE, root_of

import opfrelax as opf
from opfrelax.problem.choices.steps import Switched
from opfrelax.problem.choices.taps import find_taps, with_taps
from opfrelax.problem.choices.variables import Variables
from opfrelax.problem.opf import Opf
from opfrelax.search.node import Heuristic
from opfrelax.solving.run import Interrupted
from opfrelax.tools.discrete import steps, tap_ranges
from opfrelax.tools.discrete.lagrangian import Lagrangian
from opfrelax.tools.discrete.linear_relaxation import LinearRelaxation

ABC, RANGE = (1, 2, 3), (0.94, 1.06, 4)
MODELS = [opf.LoadModel(), opf.LoadModel.exponential(1), opf.LoadModel.exponential(2)]
LIMITS = {"vmin": 0.95, "vmax": 1.05}


def regulators(kind):
    """From the bus "mid" to the bus "0"."""
    if kind == "ideal":
        return [opf.Regulator("reg", "mid", "0", 1.0, tap_range=RANGE)]
    if kind == "line":
        return [opf.Line("reg", "mid", "0", 0.02 + 0.1j, y_siemens=1e-3j, tap_range=RANGE)]
    core = {"tap_range": RANGE, "no_load_loss_percent": 0.1, "magnetising_percent": 0.5}
    if kind == "by phase":
        units = [
            [opf.Winding(bus, 2.4, nodes=(k,), r_percent=0.2) for bus in ("mid", "0")] for k in ABC
        ]
        fixed = opf.Transformer("c", units[2], 700, 1.0)
        return [
            *(opf.Transformer(n, w, 700, 1.0, **core) for n, w in zip("ab", units, strict=False)),
            fixed,
        ]
    windings = [opf.Winding(bus, 4.16, connection=kind, r_percent=0.2) for bus in ("mid", "0")]
    return [opf.Transformer("reg", windings, 2000, 1.0, **core)]


def feeder(seed, kind):
    net = random_multiphase(seed, buses=4, models=MODELS, delta=True)
    if kind == "delta":  # nothing behind it may return through ground
        loads = [replace(d, phases=(d.phases[0], 1 + d.phases[0] % 3)) for d in net.loads[:6]]
        net = net.replace(loads=[replace(d, connection="delta") for d in loads])
    top = [opf.Bus(name, 4.16, phases=ABC) for name in ("top", "mid")]
    net = net.add(*top, opf.Line("feed", "top", "mid", 0.3 + 0.6j), *regulators(kind))
    bank = opf.Capacitor(
        "bank", "2", 300, steps=2, connection="delta" if kind == "delta" else "wye"
    )
    source = opf.Source("grid", "top", z_ohm=0.01 + 0.05j)
    return net.replace(sources=[source], devices=[bank])


def moved(net, taps, setting):
    """Not by the package's own `with_taps`, but for a line."""

    def at(part):
        if isinstance(part, opf.Regulator):
            return replace(part, taps=taps[part.name])
        first, second = part.windings
        return replace(part, windings=(first, replace(second, tap=taps[part.name])))

    if any(b.name == "reg" and isinstance(b, opf.Line) for b in net.branches):
        net = with_taps(net, taps)
    else:
        net = net.replace(branches=[at(b) if b.name in taps else b for b in net.branches])
    return net.replace(devices=[replace(net.devices[0], setting=setting), *net.devices[1:]])


def every_flow(net):
    names = [b.name for b in net.branches if b.tap_range]
    for *taps, setting in product(*[np.linspace(0.94, 1.06, 5)] * len(names), (0.0, 0.5, 1.0)):
        taps = dict(zip(names, map(float, taps), strict=True))
        yield taps, setting, root_of(moved(net, taps, setting), **LIMITS)


@pytest.mark.parametrize("kind", ["ideal", "line", "wye", "delta", "by phase"])
def test_the_relaxation_holds_at_every_setting_and_the_optimum_is_found(kind):
    net = feeder(len(kind), kind)
    ports, relaxed = root_of(net).opf.ports, {}
    for objective in ("loss", "supply"):
        problem = Opf.of(ports, objective, **LIMITS)
        variables = Variables(problem, find_taps(net), [Switched((0,), np.array([0, 0.5, 1]))])
        relaxation = LinearRelaxation.of(variables)
        outputs = relaxation.first_outputs(variables.box)
        for _ in range(4):
            model = relaxation.model(variables.box, outputs)
            outputs = model.narrowed(outputs, relaxation.outputs)
        relaxed[objective] = Lagrangian(relaxation, model, outputs, model.middle).underestimate
    cuts, values = relaxation.cuts(model, model.middle), {"loss": [], "supply": []}
    for taps, setting, node in every_flow(net):
        point = node.offer(node.opf.ports.as_found)
        if point.excess > 0:
            continue
        x = np.array([*(1 - 1 / tap for tap in taps.values()), setting])
        assert (cuts.matrix @ x <= cuts.limit).all()
        assert (
            abs(point.flow.across - outputs.centre[: ports.count]) <= outputs.radius[: ports.count]
        ).all()
        for objective, (slope, least) in relaxed.items():
            values[objective].append(
                value := replace(node.opf, objective=objective).value(point.flow)
            )
            assert slope @ x + least <= value
    for objective, found in values.items():
        result = opf.solve(net, discrete=["taps", "capacitors"], objective=objective, **LIMITS)
        assert result.status == "optimal" and result.bound_covers_taps
        assert result.objective == pytest.approx(min(found), rel=1e-8)


def beside_a_large_plant(kind, objective, last_step):
    """Return a relaxation over the taps up to that step, its model and ranges, and flows in it."""
    wiring = {"connection": "delta"} if kind == "delta" else {}
    plant = opf.Inverter("pv", "1", 1500, 900, curtailable=True, **wiring)
    net, random = feeder(1, kind).add(plant), np.random.default_rng(0)
    problem = root_of(net, "auto", objective, 0.7, 1.3).opf
    relaxation = LinearRelaxation.of(variables := Variables(problem, find_taps(net), []))
    taps, box, samples = len(variables.taps), variables.box.copy(), []
    box[1, :taps], box[:, taps:] = variables.values([last_step] * taps), 0.7 * box[:, taps:]
    outputs = relaxation.first_outputs(variables.box)
    for _ in range(5):
        model = relaxation.model(box, outputs)
        outputs = model.narrowed(outputs, relaxation.outputs)
    for setting in random.integers(0, last_step + 1, (6, taps)):
        x = np.append(variables.values(setting), random.uniform(*box[:, taps:]))
        device = variables.offset + variables.to_setpoints @ x
        node = root_of(with_taps(net, variables.positions(setting)), "auto", objective, 0.7, 1.3)
        point = node.offer(replace(problem.ports.as_found, device=device))
        assert point.is_confirmed and np.allclose(point.flow.setpoints.device, device)
        samples.append((x, point))
    return relaxation, model, outputs, samples


@pytest.mark.parametrize("kind", ["wye", "by phase", "line", "delta"])
@pytest.mark.parametrize(("objective", "last_step"), [("loss", 0), ("loss", 4), ("supply", 2)])
def test_no_flow_passes_an_underestimate_or_leaves_the_ranges_near_it(kind, objective, last_step):
    relaxation, model, outputs, samples = beside_a_large_plant(kind, objective, last_step)
    for (touching, _), price in zip(samples, [0, 0, 0, 1, 10, 100], strict=True):
        limits = relaxation.nearly_binding(model, 2 * relaxation.flow_near(model, touching))
        assert len(limits.limit)  # twice the flow is beyond the upper limits
        lagrangian = Lagrangian(relaxation, model, outputs, touching, limits, price)
        slope, least = lagrangian.underestimate
        for x, point in samples:
            room, own = point.value - (slope @ x + least), slice(point.flow.ports.count)
            assert room >= 0
            centre, radius, *_ = model.narrowed(outputs, *lagrangian.outputs_within(room))
            assert (abs(point.flow.across - centre[own]) <= radius[own]).all()


def test_the_boxes_alone_bound_the_loss_beside_a_plant_that_gives_vars(monkeypatch):
    net = feeder(1, "by phase").add(opf.Inverter("pv", "1", 700, 300, curtailable=True))
    monkeypatch.setattr(
        tap_ranges, "to_setting", replace(tap_ranges.to_setting, split=lambda _: [])
    )
    result = opf.solve(net, discrete="taps", gap=0.01, vmin=0.9, vmax=1.1)
    assert result.status == "optimal" and result.bound_covers_taps


def test_a_bound_at_a_binding_limit_does_not_give_way_by_the_remainder(monkeypatch):
    """The least supply is at the lower limit, since the loads then draw less."""
    net = feeder(1, "by phase").add(opf.Inverter("pv", "1", 700, 300, curtailable=True))
    options = {"discrete": "taps", "objective": "supply", "vmin": 0.97, "vmax": 1.1}
    exact = opf.solve(net, gap=1e-4, **options)
    monkeypatch.setattr(
        tap_ranges, "to_setting", replace(tap_ranges.to_setting, split=lambda _: [])
    )
    result = opf.solve(net, gap=0.01, **options)
    assert exact.vmin_pu == pytest.approx(0.97) and result.status == "optimal"
    assert result.lower_bound <= exact.objective


def test_the_bound_alone_finds_the_optimum(monkeypatch):
    net, options = feeder(1, "by phase"), {"discrete": ["taps", "capacitors"], **LIMITS}
    stepped = opf.solve(net, **options)
    monkeypatch.setattr(steps, "step", IDLE)
    result = opf.solve(net, **options)
    assert result.status == "optimal" and result.objective == pytest.approx(stepped.objective)


def test_taps_beside_an_inverter():
    net = feeder(2, "wye").replace(devices=[opf.Inverter("pv", "2", 300, 100)])
    options = {"ganged": True, "gap": 1e-3, **LIMITS}
    each = [
        opf.solve(with_taps(net, {"reg": tap}), "gradient", **options) for tap in (1, 1.03, 1.06)
    ]
    best = min(result.objective for result in each if result.feasible)
    result = opf.solve(net, discrete="taps", **options)
    assert result.status == "optimal" and result.lower_bound <= best
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.usefixtures("no_remedies")
def test_infeasible_at_every_tap_gives_the_least_violation_and_its_settings():
    net = feeder(3, "wye")
    result = opf.solve(net, discrete=["taps", "capacitors"], vmin=0.999, vmax=1.001)
    assert result.status == "infeasible" and result.bound_covers_taps
    flows = {
        (taps["reg"], setting): opf.power_flow(node.opf.circuit.net)
        for taps, setting, node in every_flow(net)
    }
    worst = {key: max(0.999 - f.vmin_pu, f.vmax_pu - 1.001) for key, f in flows.items()}
    assert result.limits.violation.max() == pytest.approx(min(worst.values()))
    assert result.taps.tap[0] == pytest.approx(min(worst, key=worst.get)[0])


def test_ctrl_c_leaves_the_best_taps_and_no_claim_on_the_others(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr(tap_ranges, "narrow", Heuristic(interrupt, name="Ctrl-C"))
    with pytest.raises(Interrupted) as caught:
        opf.solve(with_taps(feeder(1, "wye"), {"reg": 0.94}), discrete="taps", **LIMITS)
    result = caught.value.result
    assert result.status == "feasible" and not result.bound_covers_taps
    assert result.changes.quantity[0] == "tap" and result.changes.after[0] == result.taps.tap[0]


def test_a_spent_budget_leaves_a_point_and_no_claim_on_the_other_taps(monkeypatch):
    net, looks = feeder(1, "wye"), ticking(monkeypatch, 0)
    options = {"discrete": ["taps", "capacitors"], **LIMITS}
    whole, needed = opf.solve(net, budget=1, **options), next(looks)
    ticking(monkeypatch, 1 / needed)
    cut = opf.solve(net, budget=0.1, **options)
    assert whole.status == "optimal" and whole.bound_covers_taps
    assert cut.status == "feasible" and not cut.bound_covers_taps
    assert cut.objective >= whole.lower_bound


def test_the_tap_that_curtails_least_against_a_bisection_at_each():
    roof = opf.Inverter("roof", "2", 4000, 4000, curtailable=True, kvar_min=0.0, kvar_max=0.0)
    net = feeder(1, "wye").replace(devices=[roof])

    def flow(kw, tap):
        return opf.power_flow(with_taps(net, {"reg": tap}).replace(devices=[replace(roof, kw=kw)]))

    def excess(kw, tap):
        return flow(kw, tap).vmax_pu - 1.015

    assert excess(0, 1.06) > 0
    most = {tap: brentq(excess, 0, 4000, args=(tap,), xtol=1e-3) for tap in (0.94, 0.97, 1, 1.03)}
    tap = max((t for t in most if flow(most[t], t).vmin_pu >= 0.95), key=most.get)
    options = {"objective": "curtailment", "ganged": True, "gap": 1e-3, "vmin": 0.95, "vmax": 1.015}
    result, least = opf.solve(net, discrete="taps", **options), 4000 - most[tap]
    assert result.status == "optimal" and result.bound_covers_taps
    assert result.taps.tap[0] == pytest.approx(tap) != 1
    assert result.curtailed_kw == pytest.approx(least, abs=0.1) and 100 < result.lower_bound < least


def test_the_bound_over_the_taps_starts_beside_a_plant_that_dwarfs_the_load():
    plant = opf.Inverter("farm", "675", 9000, 9000, curtailable=True, kvar_min=0, kvar_max=0)
    options = {"objective": "curtailment", "ganged": True, "vmax": 1.06, "controls": "local"}
    result = opf.solve(opf.read("ieee13").add(plant), gap=0.01, **options)
    assert "The bound has met that state" in result.message
    assert 100 < result.lower_bound < result.objective


def test_with_nothing_curtailed_the_taps_give_the_least_loss():
    net = with_taps(feeder(1, "wye"), {"reg": 0.97})
    roof = opf.Inverter("roof", "2", 60, 60, curtailable=True, kvar_min=0.0, kvar_max=0.0)
    options = {"discrete": ["taps", "capacitors"], "vmin": 0.9, "vmax": 1.05}
    result = opf.solve(net.add(roof), objective="curtailment", **options)
    least = opf.solve(net.add(replace(roof, curtailable=False)), **options)
    assert result.status == "optimal" and result.curtailed_kw == 0
    assert result.loss_kw == pytest.approx(least.loss_kw) != result.as_found.loss_kw


def test_the_search_over_taps_closes_a_gap_that_scip_leaves():
    """A negative price pays the mixed-integer SOCP to waste power."""
    regulated = opf.Line("ab", "a", "b", 2 + 3j, tap=1.0, tap_range=(0.95, 1.05, 4))
    net = opf.Network(
        buses=[opf.Bus("a", 10), opf.Bus("b", 10)],
        sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, -1)))],
        branches=[regulated],
        loads=[opf.Load("town", "b", 900, 300)],
    )
    result = opf.solve(net, discrete="taps")
    lowest = opf.power_flow(net.replace(branches=[replace(regulated, ratio=1.05)]))
    assert result.status == "optimal" and result.objective == pytest.approx(-lowest.source_kw)
    assert "SCIP's" not in " ".join(result.notes)
