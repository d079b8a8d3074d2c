import warnings
from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf
from benchmarks import textbook

PLAIN = {"loads": "constant-power"}


def tapped(seed):
    net = random_radial(seed)
    first = replace(net.branches[0], ratio=0.98, shift_deg=30, y_siemens=2e-4j)
    backward = replace(net.branches[1], from_bus="2", to_bus=net.branches[1].from_bus, ratio=1.01)
    return net.replace(branches=[first, backward, *net.branches[2:]])


@pytest.mark.parametrize(
    ("method", "net"),
    [
        ("socp", random_radial(1)),
        ("socp", tapped(2)),
        ("bfm-sdp", tapped(3)),
        ("bfm-sdp", random_multiphase(1, 5, delta=True)),
    ],
)
def test_the_manuals_programs_equal_the_built_in_ones(method, net):
    with warnings.catch_warnings(action="ignore"):  # CVXPY may call it inaccurate
        loss, setpoints = textbook.programs()[method.replace("-", "_")](opf.per_unit(net))
    ours = opf.solve(net, method, **PLAIN)
    assert loss == pytest.approx(ours.relaxed_objective, rel=1e-4)
    verdict = opf.verify(net, setpoints, gap=1e-4, **PLAIN)
    assert verdict.status == "optimal"


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee123", "sce47"])
def test_a_sweep_of_the_view_gives_the_power_flow(name):
    """Transformers, regulators, switches and charging, by V_j = a V_i − z I alone."""
    net = opf.read(name).replace(devices=[])
    view, flow = opf.per_unit(net), opf.power_flow(net, **PLAIN)
    voltage = [bus.vmin + 0j for bus in view.buses]
    current = [0 * bus.load for bus in view.buses]
    for _ in range(60):
        for line in view.lines:
            voltage[line.j] = line.a @ voltage[line.i] - line.z @ current[line.j]
        current = [(b.load / v).conj() + b.y @ v for b, v in zip(view.buses, voltage, strict=True)]
        for line in reversed(view.lines):
            current[line.i] += line.c @ voltage[line.i] + line.d @ current[line.j]
    expected = flow.buses.set_index(["bus", "phase"]).vm_pu
    for bus, v in list(zip(view.buses, voltage, strict=True))[1:]:
        for phase, magnitude, most in zip(bus.phases, abs(v), bus.vmax, strict=True):
            assert np.isinf(most) or magnitude == pytest.approx(expected[bus.name, phase], abs=1e-6)


def test_the_view_is_in_per_unit_and_read_only():
    view = opf.per_unit(two_bus(max_kva=900, devices=[opf.Inverter("pv", "b", 500)]), vmin=0.95)
    assert [bus.name for bus in view.buses] == ["grid", "a", "b"]
    assert view.lines[1].z == pytest.approx(0.02 + 0.04j) and view.buses[2].load == 1 + 0.5j
    assert (view.buses[2].vmin, view.devices[0].q_max, view.kva) == (0.95, 0.5, 1000)
    assert "apparent power" in " ".join(view.notes)
    with pytest.raises(ValueError, match="read-only"):
        view.lines[1].z[0, 0] = 0
    with pytest.raises(FrozenInstanceError):
        view.kva = 1
    with pytest.raises(opf.InputError, match="expected 1 finite"):
        view.setpoints(None)


def test_what_the_view_cannot_hold_is_named():
    with pytest.raises(opf.InputError, match="one source"):
        opf.per_unit(two_bus().add(opf.Source("other", "b")))
