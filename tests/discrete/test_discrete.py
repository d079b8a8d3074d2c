from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf
from opfrelax.tools.discrete import linear_relaxation, scip, tap_ranges

VMIN, VMAX = 0.95, 1.04


def switched(net):
    devices = [
        opf.Capacitor("c1", "2", 450),
        opf.Capacitor("c2", "3", 600, steps=3),
        opf.FlexibleLoad("f", "1", 0, 150, power_factor=0.9, cost=opf.PolynomialCost((0, -0.102))),
    ]
    return net.replace(
        devices=devices, sources=[replace(net.sources[0], cost=opf.PolynomialCost((0, 0.1)))]
    )


def regulated(net, kind):
    """With a line and a nine-position regulator between the source and the rest."""
    kv, phases = net.buses[0].kv, net.buses[0].phases
    regulator = opf.Regulator("reg", "mid", "0", 1.0, tap_range=(0.96, 1.08, 8))
    if kind != "ideal":
        ends = ("0", "mid") if kind == "backward" else ("mid", "0")
        windings = [opf.Winding(bus, kv, r_percent=0.2) for bus in ends]
        regulator = opf.Transformer("reg", windings, 3000, 2.0, tap_range=(0.94, 1.06, 8))
    net = net.add(opf.Bus("top", kv, phases=phases), opf.Bus("mid", kv, phases=phases), regulator)
    net = net.add(opf.Line("feed", "top", "mid", kv**2 * (0.01 + 0.02j)))
    return net.replace(sources=[replace(net.sources[0], bus="top", vm_pu=1.0)])


def with_tap(net, tap):
    def moved(part):
        if isinstance(part, opf.Regulator):
            return replace(part, taps=tap)
        return replace(part, windings=(part.windings[0], replace(part.windings[1], tap=tap)))

    return net.replace(branches=[moved(b) if b.name == "reg" else b for b in net.branches])


def exhaustive(net):
    regulator = next((b for b in net.branches if b.name == "reg"), None)
    taps = np.linspace(*regulator.tap_range[:2], 9) if regulator else [None]
    costs = []
    for tap, first, second, kw in product(taps, (0, 1), (0, 1 / 3, 2 / 3, 1), (0, 150)):
        c1, c2, f = net.devices
        trial = net.replace(
            devices=[replace(c1, setting=first), replace(c2, setting=second), replace(f, kw=kw)]
        )
        flow = opf.power_flow(with_tap(trial, tap) if regulator else trial)
        if flow.vmin_pu >= VMIN and flow.vmax_pu <= VMAX:
            costs.append(0.1 * flow.source_kw - 0.102 * kw)
    return min(costs)


@pytest.mark.parametrize("has_scip", [True, False])
@pytest.mark.parametrize(
    "net",
    [
        switched(random_radial(1, buses=5)),
        switched(random_radial(2, buses=5)).add(opf.Line("tie", "3", "4", 1 + 1j)),
        switched(random_multiphase(1, buses=4, models=[opf.LoadModel.exponential(1)], delta=True)),
    ],
)
def test_switched_devices_against_exhaustive_search(monkeypatch, net, has_scip):
    if not has_scip:
        monkeypatch.setattr(scip, "find_spec", lambda name: None)
    result, least = (
        opf.solve(net, discrete=["capacitors", "loads"], vmin=VMIN, vmax=VMAX),
        exhaustive(net),
    )
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least, rel=1e-5)
    assert result.lower_bound <= least
    assert (scip.NEEDS_SCIP in result.notes) == (not has_scip and net.kind == "single-phase")
    steps = result.devices.setting.dropna() * 3
    assert steps.tolist() == pytest.approx(steps.round().tolist())


@pytest.mark.parametrize("kind", ["ideal", "transformer", "backward"])
def test_taps_by_mixed_integer_socp_against_exhaustive_search(kind):
    net = regulated(switched(random_radial(3, buses=5)), kind)
    result, least = (
        opf.solve(net, discrete=["capacitors", "loads", "taps"], vmin=VMIN, vmax=VMAX),
        exhaustive(net),
    )
    assert result.bound_covers_taps and scip.FROM_SCIP in result.notes
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert least * (1 - 1e-4) < result.lower_bound <= least * (1 + 1e-7)


@pytest.mark.parametrize("enumerate_all", [True, False])
def test_multiphase_taps_say_what_the_bound_covers(monkeypatch, enumerate_all):
    monkeypatch.setattr(linear_relaxation, "MOST_INPUTS", 0)
    monkeypatch.setattr(tap_ranges, "MOST_ENUMERATED", 2000 * enumerate_all)
    net = regulated(random_multiphase(1, buses=4), "transformer").replace(devices=[])
    flows = {tap: opf.power_flow(with_tap(net, tap)) for tap in np.linspace(0.94, 1.06, 9)}
    losses = {tap: f.loss_kw for tap, f in flows.items() if f.vmin_pu >= VMIN and f.vmax_pu <= VMAX}
    result = opf.solve(net, discrete="reg", vmin=VMIN, vmax=VMAX)
    assert result.taps.tap[0] == pytest.approx(min(losses, key=losses.get))
    assert result.bound_covers_taps == enumerate_all
    assert result.status == ("optimal" if enumerate_all else "feasible")
    assert ("at these taps only" in result.message) != enumerate_all


def test_no_step_fits_although_a_share_would():
    net = two_bus(devices=[opf.Capacitor("cap", "b", 3000)])
    assert opf.solve(net, vmin=0.98, vmax=1.02).status == "optimal"
    assert opf.solve(net, vmin=0.98, vmax=1.02, discrete="capacitors").status == "infeasible"


def test_an_unknown_control_is_refused():
    with pytest.raises(opf.InputError, match="not 'fuses'"):
        opf.solve(two_bus(), discrete="fuses")


@pytest.mark.parametrize("has_scip", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_unequal_steps_against_exhaustive_search(monkeypatch, seed, has_scip):
    if not has_scip:
        monkeypatch.setattr(scip, "find_spec", lambda name: None)
    rng = np.random.default_rng(seed)
    banks = [
        opf.Capacitor(f"c{bus}", bus, 900, step_settings=[0, *np.sort(rng.random(2)) / 2, 1])
        for bus in ("2", "4")
    ]
    net = random_radial(seed, buses=5).replace(devices=banks)
    losses = {}
    for shares in product(*(bank.step_settings for bank in banks)):
        devices = [replace(bank, setting=s) for bank, s in zip(banks, shares, strict=True)]
        losses[shares] = opf.power_flow(net.replace(devices=devices)).loss_kw
    result = opf.solve(net, discrete="capacitors")
    assert result.status == "optimal"
    assert result.devices.setting.tolist() == pytest.approx(min(losses, key=losses.get))
    assert result.lower_bound <= min(losses.values()) * (1 + 1e-7)
