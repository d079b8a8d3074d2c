"""What `exact`, the rank ratios and the multipliers say, on any base and in any units."""

from dataclasses import replace

import pytest
from networks import random_multiphase, random_radial, two_bus
from units import in_units

import opfrelax as opf


def overvoltage(seed):
    """A plant that must be curtailed, where the relaxation wastes its power in the line instead."""
    plant = opf.Generator("pv", "b", kw_max=9e3, kw=9e3, kvar_min=0, kvar_max=0, solar=True)
    return two_bus(z=3 + (1 + seed) * 0.5j, kw=100, kvar=0, devices=[plant])


def with_laws(seed):
    return random_multiphase(seed, buses=4, models=(opf.LoadModel.exponential(1),))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("make", "method", "options", "exact"),
    [
        (random_radial, "socp", {}, True),
        (random_radial, "bim-sdp", {"objective": "supply"}, True),
        (lambda seed: random_multiphase(seed, buses=4), "bfm-sdp", {}, True),
        (overvoltage, "socp", {"objective": "curtailment", "vmax": 1.05}, False),
        (overvoltage, "bim-sdp", {"objective": "curtailment", "vmax": 1.05}, False),
        (with_laws, "bfm-sdp", {"gap": 0.1}, False),
    ],
)
def test_the_verdict_is_the_same_on_any_base_and_in_any_units(seed, make, method, options, exact):
    net = make(seed)
    first = opf.solve(net, method, **options)
    others = [(1, net.replace(base_mva=base)) for base in (0.01, 1000)]
    for factor, other in [(1, net), *others, *((f, in_units(net, f)) for f in (1e-3, 1e3))]:
        result = opf.solve(other, method, **options)
        assert result.exact is exact
        assert result.objective / factor == pytest.approx(first.objective, rel=1e-5)
        assert result.rank_ratio == pytest.approx(first.rank_ratio, rel=1e-2, abs=1e-6)
        assert (result.relaxed_objective == pytest.approx(result.objective, rel=1e-5)) is exact


def test_a_model_with_an_ideal_branch_and_a_constraint_is_exact():
    plant = opf.Inverter("pv", "c", 2000, 900, curtailable=True)
    net = two_bus().add(opf.Bus("c", 10), opf.Line("bc", "b", "c", 0), plant)
    model = opf.build(net, "bim-sdp")
    model.add_constraint(model.device_kw("pv") <= 100)
    assert model.solve().exact


@pytest.mark.parametrize("method", ["auto", "socp"])
def test_a_rating_has_one_row_with_its_whole_worth(method):
    def solve(amps):
        plant = opf.Generator("g", "b", kw_max=5e3, cost=opf.PolynomialCost((0, 0.01)))
        net = two_bus(devices=[plant], max_amps=amps)
        source = replace(net.sources[0], cost=opf.PolynomialCost((0, 0.05)))
        return opf.solve(net.replace(sources=[source]), method)

    (multiplier,) = solve(50).limits.query("limit == 'current_amps'").multiplier
    assert multiplier == pytest.approx(solve(49.5).objective - solve(50.5).objective, rel=1e-3)


def test_the_prices_that_an_ungrounded_feeder_lacks_get_a_note():
    result = opf.solve("ieee37")
    missing = result.buses.price_kw.isna().sum()
    assert missing and any(f"NaN at {missing} nodes" in note for note in result.notes)
    assert not any("NaN" in note for note in opf.solve(two_bus()).notes)


def test_a_solver_that_stalls_near_an_exact_optimum_is_still_exact():
    """Its voltages are 3e-4 pu from the power flow's, which no load's law or limit feels."""
    result = opf.solve("ieee34", "bim-sdp", loads="constant-power")
    assert result.exact and result.relaxed_objective == pytest.approx(result.objective, rel=1e-6)
