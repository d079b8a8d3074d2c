from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import random_multiphase, random_radial
from outside import DATA, needs_data, reference

import opfrelax as opf
from opfrelax.lifting.cover import by_cliques
from opfrelax.lifting.free_voltages import FreeVoltages
from opfrelax.powerflow.run import prepare
from opfrelax.tools import local

PGLIB, MATPOWER = reference("pglib"), reference("matpower")


def meshed(seed, buses=8, ties=3):
    random, net = np.random.default_rng(seed), random_radial(seed, buses)
    ends = [random.choice(buses, 2, replace=False) for _ in range(ties)]
    return net.add(*(opf.Line(f"tie{k}", a, b, 1 + 3j) for k, (a, b) in enumerate(ends)))


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_soc_is_below_sdp_is_below_ac(seed):
    soc, cliques, dense = (opf.solve(meshed(seed), m) for m in ("socp", "bim-sdp", "sdp"))
    assert soc.lower_bound <= cliques.lower_bound * (1 + 1e-6)
    assert cliques.lower_bound == pytest.approx(dense.lower_bound, rel=1e-5)
    assert max(cliques.lower_bound, dense.lower_bound) <= soc.objective


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_cliques_form_a_clique_tree(seed):
    free = FreeVoltages.of(prepare(meshed(seed, 30, 15), "as-given"), prune=False)
    cover = by_cliques(free)
    assert all(any({a, b} <= members for members in cover.sets) for a, b in free.links)
    tree = nx.Graph([(a, b) for a, b, _ in cover.overlaps])
    assert nx.is_tree(tree)
    for site in set(free.site):
        assert nx.is_connected(tree.subgraph(k for k, s in enumerate(cover.sets) if site in s))


@needs_data
@pytest.mark.parametrize("case", [case for case in PGLIB if "1354" not in case])
def test_pglib_gaps(case):
    row, net = PGLIB[case], opf.read(DATA / "pglib" / f"{case}.m")
    soc = opf.solve(net, "socp")
    assert soc.status == "feasible"
    assert soc.objective == pytest.approx(float(row["ac_cost"]), rel=1e-4)
    assert 100 * soc.gap == pytest.approx(float(row["soc_gap_percent"]), abs=0.02)
    if row["sdp_gap_percent"] and len(net.buses) < 300:  # benchmarks/mesh.py has the larger ones
        sdp = opf.solve(net, "bim-sdp")
        assert 100 * sdp.gap == pytest.approx(float(row["sdp_gap_percent"]), abs=0.02)
        assert soc.lower_bound <= sdp.lower_bound <= soc.objective
        assert (sdp.status == "optimal") == (float(row["sdp_gap_percent"]) == 0)


@needs_data
@pytest.mark.parametrize("case", [case for case, row in MATPOWER.items() if row["ac_opf_cost"]])
def test_auto_meets_matpower(case):
    result = opf.solve(opf.read(DATA / "matpower" / f"{case}.m"))
    assert result.feasible
    assert result.objective == pytest.approx(float(MATPOWER[case]["ac_opf_cost"]), rel=1e-5)
    assert result.gap < 0.01


@needs_data
def test_rank_one_lines_do_not_make_a_mesh_exact():
    result = opf.solve(opf.read(DATA / "pglib" / "pglib_opf_case5_pjm.m"), "socp")
    assert result.rank_ratio < 1e-8 and not result.exact
    assert "around loops" in result.message


@needs_data
def test_without_ipopt_there_is_a_bound_and_advice(monkeypatch):
    monkeypatch.setattr(local, "find_spec", lambda name: None)
    inexact, exact = (
        opf.solve(opf.read(DATA / "pglib" / f"pglib_opf_case{c}.m")) for c in ("5_pjm", "14_ieee")
    )
    assert inexact.status == "bound_only" and inexact.buses.empty
    assert local.NEEDS_IPOPT in inexact.notes
    assert exact.status == "optimal"


@pytest.mark.parametrize("method", ["socp", "bim-sdp"])
def test_an_infeasible_mesh_names_the_limit(method):
    net = meshed(1)
    net = net.replace(sources=[replace(net.sources[0], kw_max=100)])
    result = opf.solve(net, method)
    assert result.status == "infeasible" and "source_kw" in set(result.limits.limit)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_weakly_meshed_multiphase_feeder(seed):
    net = random_multiphase(seed).add(
        opf.Line("tie", "1", "2", 0.2 + 0.5j), opf.Line("back", "0", "2", 1 + 1j)
    )
    cliques, auto = opf.solve(net, "bim-sdp"), opf.solve(net)
    assert cliques.status == auto.status == "optimal"
    assert cliques.relaxed_objective == pytest.approx(auto.objective, rel=1e-5)


def test_ieee_13_with_a_tie_closed():
    net = opf.read("ieee13").add(opf.Switch("tie", "633", "680"))
    with pytest.raises(opf.InputError, match="closes a loop"):
        opf.solve(net, "bfm-sdp")
    cliques, auto = (opf.solve(net, m, loads="constant-power") for m in ("bim-sdp", "auto"))
    assert cliques.status == auto.status == "optimal"
    assert 0.99 * auto.objective < cliques.relaxed_objective < auto.objective
    assert auto.method == "gradient" and auto.lower_bound < cliques.objective


def test_a_mesh_too_dense_for_cliques_is_refused_and_auto_still_finds_a_point(monkeypatch):
    monkeypatch.setattr("opfrelax.lifting.bus_injection.most_block_nodes", lambda circuit: 3)
    monkeypatch.setattr("opfrelax.search.problem.MOST_CLUSTER_NODES", 3)
    monkeypatch.setattr("opfrelax.bounds.pieces.MOST_PORTS_A_PIECE", 3)
    net = random_multiphase(1).add(
        opf.Line("back", "0", "2", 1 + 1j), opf.Line("tie", "1", "2", 1j)
    )
    with pytest.raises(opf.InputError, match="too many"):
        opf.solve(net, "bim-sdp")
    result = opf.solve(net)
    assert (result.status, result.lower_bound) == ("feasible", None)
