"""Loads whose power jumps at some voltage."""

import numpy as np
import pytest

import opfrelax as opf
from opfrelax.io.opendss.load_laws import LoadLaw, factors, load_model
from opfrelax.powerflow import exact


def heater(kw_above=2.0):
    """1 kV behind 1 Ω. The load draws 50 kW up to 0.97 pu, and a multiple of that above."""
    above = opf.LoadPiece(0.97, None, [(kw_above, 0)], [])
    return opf.Network(
        buses=[opf.Bus("a", 1), opf.Bus("b", 1)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 1)],
        loads=[opf.Load("heater", "b", 50, model=opf.LoadModel(pieces=[above]))],
    )


def caught():
    """It nets 20 kW below the step, for 0.98 pu, and 70 kW above, for 0.92 pu."""
    return heater().add(
        opf.Generator("roof", "b", kw=30, kw_min=30, kw_max=30, kvar_min=0, kvar_max=0)
    )


def test_a_load_caught_at_its_step_is_named_and_is_no_collapse():
    with pytest.raises(
        opf.ConvergenceError, match=r"no voltage collapse.*'heater' at 0.97 pu"
    ) as e:
        opf.power_flow(caught())
    assert abs(e.value.flow.across[0]) == pytest.approx(0.97, abs=1e-6)
    assert "no voltage collapse" in opf.solve(caught(), "gradient").message


def test_a_collapse_is_still_one():
    with pytest.raises(opf.ConvergenceError, match="more than the network can carry"):
        opf.power_flow(heater().add(opf.Load("mill", "b", 300)))


def test_limits_are_found_beyond_a_step_that_catches_its_load():
    truth = 100 + 1e3 * 1.05 * 0.05
    row = opf.hosting_capacity(heater(), "b", vmax=1.05, vmin=0.8, workers=1).iloc[0]
    assert row.hosting_kw == pytest.approx(truth) and row.limit.startswith("max voltage")
    found = opf.envelopes(heater(), vmax=1.05, vmin=0.8)
    assert found.upper_bound_kw == pytest.approx(truth, rel=1e-4)
    assert 0.6 * truth < found.total_kw < truth


def test_a_row_of_loads_that_step_one_after_another(monkeypatch):
    """With the sweep that takes no account of steps ruled out, the solution obeys every law."""
    law, count = LoadLaw(4, cvr=(0.8, 3.0)), 40
    net = opf.Network(
        buses=[opf.Bus(str(k), 1) for k in range(count + 1)],
        sources=[opf.Source("grid", "0", vm_pu=1.06)],
        branches=[opf.Line(f"l{k}", str(k), str(k + 1), 0.03 + 0.03j) for k in range(count)],
        loads=[opf.Load(f"h{k}", str(k + 1), 4, 2, model=load_model(law)) for k in range(count)],
    )
    monkeypatch.setattr(exact, "_cold_sweep", lambda *_: None)
    buses = opf.power_flow(net).buses
    v = (buses.vm_pu * np.exp(1j * np.radians(buses.va_deg))).to_numpy()
    drawn = np.array([factors(law, m) for m in abs(v[1:])]) @ [4, 2j] / 1e3
    current = np.cumsum(np.conj(drawn / v[1:])[::-1])[::-1]
    assert abs(v).min() < 0.95
    np.testing.assert_allclose(-np.diff(v), (0.03 + 0.03j) * current, atol=1e-10)
