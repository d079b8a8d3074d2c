"""Algorithms 6 and 7, against the relaxation and against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus
from test_thesis_gradient_derivatives import (
    STEPPED_COST,
    barrier_of,
    costed,
    elaborate,
    with_line,
    with_source,
)

import opfrelax as opf
from opfrelax.gradient import minimise as thesis
from opfrelax.gradient.descent import Rules, Stage, descend

PLAIN = random_radial(1)
DEAR = costed(PLAIN, opf.PolynomialCost([0, 0.2]))  # so that only a limit makes the generator run
SUNNY = with_source(random_radial(1, solar_kw=3000), cost=opf.PolynomialCost([500, 0.08]))


def binding(kind):
    """A network on which one limit of this kind binds, and its voltage limits."""
    free = opf.solve(DEAR)
    weakest = free.buses.bus[free.buses.vm_pu.idxmin()]
    helper = opf.Generator(
        "helper", weakest, kw_max=200, kva=210, cost=opf.PolynomialCost([0, 0.2])
    )
    if kind == "vmin":
        net = DEAR.add(helper)
        return net, {"vmin": opf.solve(net).vmin_pu + 0.0005}
    head, source = free.branches.iloc[0], free.sources.iloc[0]
    return {
        "vmax": (SUNNY, {"vmax": 1.005}),
        "amps": (with_line(DEAR, 0, max_amps=0.97 * head.amps), {}),
        "kva": (with_line(DEAR, 0, max_kva=0.97 * np.hypot(head.kw_from, head.kvar_from)), {}),
        "kw": (with_source(DEAR, kw_max=source.kw - 30), {}),
        "kvar": (with_source(DEAR, kvar_max=source.kvar - 20), {}),
    }[kind]


def assert_agrees(net, iteration, within, **limits):
    ours = opf.solve(net, "gradient", iteration=iteration, **limits)
    relaxed = opf.solve(net, "bfm-sdp" if net.kind == "multiphase" else "socp", **limits)
    assert relaxed.status == "optimal"
    assert ours.objective == pytest.approx(relaxed.objective, rel=within)
    assert ours.lower_bound <= relaxed.objective
    return ours


def test_exact_derivatives_reach_a_proven_optimum_of_a_real_feeder():
    assert assert_agrees(opf.read("sce47"), "thesis", 1e-8).status == "optimal"


def test_linearised_derivatives_come_close_to_it():
    assert_agrees(opf.read("sce56"), "thesis-linear", 1e-5)


@pytest.mark.parametrize("iteration", ["thesis", "thesis-linear"])
@pytest.mark.parametrize(
    "net",
    [PLAIN, costed(random_radial(2)), costed(PLAIN, STEPPED_COST), random_multiphase(2)],
    ids=["loss", "quadratic", "piecewise", "multiphase"],
)
def test_agreement_with_the_relaxation(net, iteration):
    assert assert_agrees(net, iteration, 1e-6).gap < 1e-4


@pytest.mark.parametrize("kind", ["vmin", "vmax", "amps", "kva", "kw", "kvar"])
def test_a_binding_limit_is_kept_at_every_step(kind):
    net, limits = binding(kind)
    best = opf.solve(net, "socp", **limits)
    assert best.status == "optimal" and len(best.limits)
    barrier = barrier_of(net, **limits)
    plant, last = thesis.central(barrier, "linear" if kind == "kw" else "exact"), None
    for step in descend(plant, barrier.rules()):
        assert barrier.opf.excess(plant.flow).max() < 0
        assert last is None or step.mu < last.mu or step.value <= last.value
        last = step
    assert barrier.opf.value(plant.flow) == pytest.approx(best.objective, rel=1e-5)


def test_a_network_with_everything_meets_the_default_iteration():
    net = elaborate(1)
    ours = opf.solve(net, "gradient", iteration="thesis")
    assert ours.feasible
    assert ours.objective == pytest.approx(opf.solve(net, "gradient").objective, rel=1e-5)


def test_algorithm_6_as_printed_on_two_buses():
    """The same steps as a transcription of it, on the closed form of the loss."""
    z, p, q = 0.3 + 0.1j, 0.5, 0.4

    def loss(given):
        s = p + 1j * (q - given)
        half = 0.5 - (z.conjugate() * s).real
        return z.real * abs(s) ** 2 / (half + np.sqrt(half**2 - abs(z * s) ** 2))

    x, expected = 0.0, []
    for _ in range(5):
        slope, eta = (loss(x + 1e-6) - loss(x - 1e-6)) / 2e-6, 1.0
        while loss(new := np.clip(x - eta * slope, 0, 1)) > loss(x) + 0.5 * slope * (new - x):
            eta *= 0.5
        expected.append((x := new, eta / 1e3))
    bank = opf.Capacitor("c", "b", 1000, setting=0, constant_kvar=True)
    barrier = barrier_of(two_bus(100 * z, 1e3 * p, 1e3 * q, [bank]), vmin=0.5)
    plant = thesis.central(barrier, "exact")
    rules = Rules([Stage(1e-12, 0)], eta=1e-3, spectral=False, most_steps=5)  # the loss is in kW
    found = [(plant.flow.setpoints.device[0].imag, step.eta) for step in descend(plant, rules)]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-8)
    assert min(eta for _, eta in found) < rules.eta


def test_the_base_power_does_not_change_the_answer():
    results = [
        opf.solve(random_radial(3).replace(base_mva=base), "gradient", iteration="thesis")
        for base in (0.001, 1000)
    ]
    assert [result.status for result in results] == ["optimal"] * 2
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-8)


def test_a_limit_that_can_only_be_touched():
    net = PLAIN.add(opf.Bus("tie", 10, vmax=1.0), opf.Switch("tie", "0", "tie"))
    assert assert_agrees(net, "thesis", 1e-8).status == "optimal"


@pytest.mark.parametrize("iteration", ["thesis", "thesis-linear"])
@pytest.mark.parametrize("net", [two_bus(), two_bus(kw=0, kvar=0)])
def test_nothing_to_control(net, iteration):
    result = opf.solve(net, "gradient", iteration=iteration)
    assert result.objective == pytest.approx(opf.power_flow(net).loss_kw)


def test_parallel_branches_need_the_exact_derivatives():
    net = PLAIN.add(replace(PLAIN.branches[2], name="twin"))
    assert_agrees(net, "thesis", 1e-8)
    with pytest.raises(opf.InputError, match="'line3' has a branch in parallel"):
        opf.solve(net, "gradient", iteration="thesis-linear")


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (
            with_source(PLAIN, kw_min=800, kw_max=800),
            "supply limits of 'grid', which are equal",
        ),
        (with_line(PLAIN, 0, angle_max_deg=30), "'line1', which span more than 180°"),
        (with_line(PLAIN, 0, max_amps=0.1), "no start within the current limit of 'line1'"),
    ],
)
def test_what_it_cannot_keep_is_refused_by_name(net, cause):
    with pytest.raises(opf.InputError, match=cause):
        barrier_of(net)
