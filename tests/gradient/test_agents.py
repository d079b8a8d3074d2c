"""Algorithms 8 and 9, against the central form and the relaxation."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus
from test_thesis_gradient import binding
from test_thesis_gradient_derivatives import barrier_of, costed, elaborate

import opfrelax as opf
from opfrelax.gradient import agents
from opfrelax.gradient import minimise as thesis
from opfrelax.gradient.agents import run_agents
from opfrelax.gradient.descent import descend
from opfrelax.gradient.distributed import DistributedForm


def iterates(plant, rules):
    return [
        [
            step.eta,
            step.trials,
            step.value,
            *plant.flow.setpoints.source,
            *plant.flow.setpoints.device,
        ]
        for step in descend(plant, rules)
    ]


@pytest.mark.parametrize(
    ("net", "spectral"),
    [
        (opf.read("sce47"), True),
        (costed(random_radial(2)), False),
        (elaborate(0), True),
    ],
    ids=["sce47", "printed steps", "elaborate"],
)
def test_the_iterates_are_those_of_the_central_form(net, spectral):
    barrier = barrier_of(net)
    # Far smaller steps than these are accepted or not by the rounding error in L.
    stages = [stage._replace(epsilon=1e-4) for stage in barrier.rules().stages[:3]]
    rules = replace(barrier.rules(), stages=stages, spectral=spectral, most_steps=20)
    central = iterates(thesis.central(barrier, "linear"), rules)
    assert len(central) > 10
    assert np.array(iterates(DistributedForm(barrier), rules)) == pytest.approx(
        np.array(central), abs=1e-8
    )


@pytest.mark.parametrize("kind", ["vmin", "vmax"])
def test_voltage_limits_hold_at_every_accepted_step(kind):
    net, limits = binding(kind)
    run = run_agents(net, **limits)
    lowest, highest = run.history.vmin_pu.min(), run.history.vmax_pu.max()
    assert limits.get("vmin", 0.9) < lowest < highest < limits.get("vmax", 1.1)
    assert getattr(run, f"{kind}_pu") == pytest.approx(limits[kind], abs=1e-5)
    assert run.objective == pytest.approx(opf.solve(net, "socp", **limits).objective, rel=1e-4)


def test_the_agents_meet_the_relaxation_on_a_real_feeder():
    net = opf.read("sce47")
    run = run_agents(net, vmin=0.95, vmax=1.05)
    assert run.objective == pytest.approx(opf.solve(net, "socp").objective, rel=1e-5)
    assert run.loss_kw == pytest.approx(run.objective)
    assert json.loads(json.dumps(run.to_dict(), allow_nan=False))["messages"] == run.messages


def test_a_sweep_takes_a_message_for_each_branch_and_a_round_for_each_level():
    """Six branches, three deep. A gradient takes four sweeps, a trial two, and its approval one."""
    above = {1: 0, 2: 1, 3: 2, 4: 1, 5: 0, 6: 5}
    net = random_radial(0, buses=7)
    lines = [opf.Line(f"to{k}", str(j), str(k), 1 + 1j) for k, j in above.items()]
    run = run_agents(net.replace(branches=lines))
    first = run.history.iloc[1]
    sweeps = 4 + 2 * first.trials + 1
    assert (first.rounds, first.messages) == (3 * sweeps, 6 * sweeps)
    assert run.messages == 2 * run.rounds > run.history.messages.max()


def test_an_agent_knows_nothing_of_other_buses():
    net = costed(random_radial(2))
    far = net.branches[-1]
    other = net.replace(branches=[*net.branches[:-1], replace(far, z_ohm=2 * far.z_ohm)])
    first, second = (DistributedForm(barrier_of(n)).agents for n in (net, other))
    told = [
        pickle.dumps(a._problem) == pickle.dumps(b._problem)
        for a, b in zip(first, second, strict=True)
    ]
    assert told == [bus.name != far.to_bus for bus in net.buses]
    assert all(pickle.dumps(agent).count(b"opfrelax.network.model") == 0 for agent in first)


def test_one_bus_needs_no_messages():
    net = two_bus()
    net = net.replace(buses=net.buses[:1], branches=[], loads=[opf.Load("load", "a", 5)])
    run = run_agents(net)
    assert (run.rounds, run.messages, run.source_kw) == (0, 0, pytest.approx(5))


@pytest.mark.parametrize(
    ("net", "cause"),
    [
        (random_multiphase(0), "multiphase"),
        (two_bus().add(opf.Source("second", "b", z_ohm=1j)), "'second' is a second source"),
        (two_bus().add(opf.Line("twin", "a", "b", 1j)), "in parallel"),
        (
            two_bus().add(opf.Bus("c", 10), *(opf.Line(b + "c", b, "c", 1j) for b in "ab")),
            "closes a loop",
        ),
    ],
)
def test_what_does_not_fit_is_refused(net, cause):
    with pytest.raises(opf.InputError, match=cause):
        run_agents(net)


def test_the_size_limit(monkeypatch):
    monkeypatch.setattr(agents, "MOST_BUSES", 7)
    with pytest.raises(opf.InputError, match="8 buses, and the limit is 7"):
        run_agents(random_radial(0))
