"""Reconfiguration, against power flows of every radial configuration."""

from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from networks import random_multiphase, random_radial

import opfrelax as opf
from opfrelax.tools.discrete import scip, switches


def tied(seed, devices=()):
    net, random = random_radial(seed, buses=6).replace(devices=devices), np.random.default_rng(seed)
    linked = {frozenset((line.from_bus, line.to_bus)) for line in net.branches}
    free = [pair for pair in combinations("012345", 2) if frozenset(pair) not in linked]
    first, second = (free[k] for k in random.choice(len(free), 2, replace=False))
    return net.add(
        opf.Switch("tie", *first, closed=False, z_ohm=0.3 + 0.2j, y_siemens=4e-4j, rated_amps=12.0),
        opf.Switch("coupler", *second, closed=False),
    )


def configurations(net):
    """By its open branches, the network of each spanning tree."""
    for off in combinations(net.branches, len(net.branches) - len(net.buses) + len(net.sources)):
        on = [
            replace(b, closed=True) if isinstance(b, opf.Switch) else b
            for b in net.branches
            if b not in off
        ]
        graph = nx.MultiGraph([(b.from_bus, b.to_bus) for b in on])
        graph.add_edges_from(("root", source.bus) for source in net.sources)
        if nx.is_tree(graph) and len(graph) > len(net.buses):
            yield frozenset(b.name for b in off), net.replace(branches=on)


def opened(result):
    return frozenset(result.switches.switch[~result.switches.closed])


@pytest.mark.parametrize(
    ("seed", "options", "total"),
    [
        (0, {}, "loss_kw"),
        (1, {"ratings": True}, "loss_kw"),
        (2, {"objective": "supply"}, "source_kw"),
    ],
)
def test_the_mixed_integer_program_against_exhaustive_search(monkeypatch, seed, options, total):
    monkeypatch.setattr(switches.Exchange, "improve", lambda self: False)
    net, rated = tied(seed), options.get("ratings")
    flows = {off: opf.power_flow(tree) for off, tree in configurations(net)}
    values = {
        off: getattr(flow, total)
        for off, flow in flows.items()
        if not (rated and flow.branches.loading.max() > 1)
    }
    result = opf.solve(net, discrete="switches", **options)
    assert result.status == "optimal" and scip.FROM_SCIP in result.notes
    assert result.objective == pytest.approx(min(values.values()))
    assert result.objective == pytest.approx(values[opened(result)])
    assert result.as_found.loss_kw == pytest.approx(opf.power_flow(net).loss_kw)


def test_two_sources_solar_and_a_switched_bank():
    devices = [
        opf.Capacitor("bank", "3", 400),
        opf.Generator("g", "4", kw=900, kw_min=900, kw_max=900, kvar_min=0, kvar_max=0),
    ]
    net = tied(3, devices).add(opf.Source("other", "5"))
    least = min(
        opf.power_flow(tree.replace(devices=[replace(devices[0], setting=on), devices[1]])).loss_kw
        for _, tree in configurations(net)
        for on in (0.0, 1.0)
    )
    result = opf.solve(net, discrete=["switches", "capacitors"], gap=1e-4)
    assert result.status == "optimal" and result.objective == pytest.approx(least)


def three_phase():
    net = random_multiphase(4, buses=3).replace(devices=[])
    ends = ("0", "2") if net.branches[1].from_bus == "1" else ("1", "2")
    return net.add(opf.Switch("tie", *ends, closed=False, z_ohm=0.02 + 0.03j))


@pytest.mark.parametrize("enumerate_all", [True, False])
def test_multiphase_has_a_bound_only_if_it_covers_every_configuration(monkeypatch, enumerate_all):
    monkeypatch.setattr(switches, "MOST_STATES", 100 * enumerate_all)
    losses = {off: opf.power_flow(tree).loss_kw for off, tree in configurations(three_phase())}
    result = opf.solve(three_phase(), discrete="switches")
    assert opened(result) == min(losses, key=losses.get) != {"tie"}
    assert result.status == ("optimal" if enumerate_all else "feasible")
    assert (result.lower_bound is not None) == enumerate_all
    assert set(result.changes["name"]) == {"tie", *opened(result)}


def test_only_named_lines_open_and_a_mesh_is_made_radial():
    net = three_phase()
    meshed = net.replace(branches=[*net.branches[:2], replace(net.branches[2], closed=True)])
    assert opened(opf.solve(meshed, discrete=["line2"])) == {"line2"}
    assert opened(opf.solve(net, discrete=["tie"])) == {"tie"}
    stub = meshed.add(opf.Bus("end", 4.16, phases=(1, 2, 3)), opf.Line("stub", "2", "end", 1))
    with pytest.raises(opf.InputError, match="cannot make the network radial"):
        opf.solve(stub, discrete=["stub"])


def test_a_load_behind_an_open_tie_is_fed():
    net = three_phase().add(
        opf.Bus("far", 4.16, phases=(1, 2, 3)),
        opf.Switch("spur", "2", "far", closed=False),
        opf.Load("far", "far", 90),
    )
    result = opf.solve(net, discrete="switches")
    assert "spur" not in opened(result) and result.source_kw > result.as_found.source_kw + 80


def test_no_configuration_is_feasible():
    assert opf.solve(three_phase(), discrete="switches", vmin=1.0299).status == "infeasible"
