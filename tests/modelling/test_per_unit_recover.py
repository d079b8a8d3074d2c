import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf
from benchmarks import textbook

PLAIN = {"loads": "constant-power"}


def solved(method, view):
    with warnings.catch_warnings(action="ignore"):  # CVXPY may call it inaccurate
        return textbook.programs()[method](view, recover=True)[1]


def bim_sdp(view):
    """(4.5) for the least loss, with nothing to set. Line 0 is the ideal source's."""
    v = [np.atleast_2d(view.buses[0].vmin ** 2)]
    w = [v[0] @ view.lines[0].a.conj().T]
    v.append(view.lines[0].a @ w[0])
    sent, constraints = [bus.load for bus in view.buses], []
    for line in view.lines[1:]:
        n, y = line.a.shape[1], np.linalg.inv(line.z)
        block = cp.Variable((n + len(y),) * 2, hermitian=True)
        constraints += [block >> 0, block[:n, :n] == v[line.i]]
        v, w = [*v, block[n:, n:]], [*w, block[:n, n:]]
        current = y @ np.hstack([line.a, -np.eye(len(y))])
        for bus, power in (
            (line.i, block[:n] @ (line.d @ current).conj().T),
            (line.j, -block[n:] @ current.conj().T),
        ):
            sent[bus] = sent[bus] + cp.vec(cp.diag(power), order="F")
    for j, bus in list(enumerate(view.buses))[2:]:
        constraints.append(sent[j] + cp.vec(cp.diag(v[j] @ bus.y.conj().T), order="F") == 0)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(cp.real(cp.sum(sent[1]))), constraints).solve("CLARABEL")
    return view.recover(v=v, w=w)


def phasors(view, flow):
    table = flow.buses.set_index(["bus", "phase"])
    voltage = table.vm_pu * np.exp(1j * np.radians(table.va_deg))
    own = [np.array([voltage[bus.name, phase] for phase in bus.phases]) for bus in view.buses[1:]]
    return [view.buses[0].vmin + 0j, *own]


def apart(first, second):
    return abs(np.concatenate(first) - np.concatenate(second)).max()


def shifted(seed):
    net = random_radial(seed).replace(devices=[])
    first = replace(net.branches[0], ratio=0.98, shift_deg=30, y_siemens=2e-4j)
    return net.replace(branches=[first, *net.branches[1:]])


@pytest.mark.parametrize(
    ("method", "net"),
    [
        ("socp", shifted(0)),
        ("bfm_sdp", shifted(0)),
        ("bfm_sdp", random_multiphase(1, 5).replace(devices=[])),
        ("bim_sdp", random_multiphase(1, 4).replace(devices=[], base_mva=30)),
    ],
)
def test_a_solved_program_gives_the_voltages_of_the_power_flow(method, net):
    view = opf.per_unit(net)
    point = bim_sdp(view) if method == "bim_sdp" else solved(method, view)
    assert apart(point.voltages, phasors(view, opf.power_flow(net, **PLAIN))) < 1e-6
    assert point.exact and point.mismatch < 1e-6 and point.rank_ratios.max() < 1e-5


def outer(first, second):
    return np.outer(first, np.conj(second))


def matrices_of(net):
    """The view, its voltages and currents by a sweep, and v."""
    view = opf.per_unit(net)
    voltages = phasors(view, flow := opf.power_flow(net, **PLAIN))
    power = [bus.load.copy() for bus in view.buses]
    for device, kw, kvar in zip(view.devices, flow.devices.kw, flow.devices.kvar, strict=True):
        power[device.bus] -= device.at * complex(kw, kvar) / view.kva
    drawn = [np.conj(s / u) + b.y @ u for s, u, b in zip(power, voltages, view.buses, strict=True)]
    for line in reversed(view.lines):
        drawn[line.i] = drawn[line.i] + line.c @ voltages[line.i] + line.d @ drawn[line.j]
    return view, voltages, [drawn[line.j] for line in view.lines], [outer(u, u) for u in voltages]


@pytest.mark.parametrize("name", ["ieee13", "sce47"])
@pytest.mark.parametrize("as_in_thesis", [False, True])
def test_switches_and_transformers_recover_from_either_model(name, as_in_thesis):
    view, voltages, currents, v = matrices_of(opf.read(name))
    sending = [(ln.a @ voltages[ln.i] if as_in_thesis else voltages[ln.i]) for ln in view.lines]
    spare = [50 * np.eye(len(line.z)) * (abs(line.z).max() < 1e-12) for line in view.lines]
    ell = [outer(i, i) + more for i, more in zip(currents, spare, strict=True)]
    by_flows = view.recover(v=v, s=list(map(outer, sending, currents)), ell=ell)
    by_voltages = view.recover(v=v, w=[*map(outer, sending, (voltages[ln.j] for ln in view.lines))])
    for point in (by_flows, by_voltages):
        assert point.exact and point.rank_ratios.max() < 1e-9
        assert apart(point.voltages, voltages) < 1e-7 and apart(point.currents, currents) < 1e-5


def test_the_ratios_point_to_the_line_that_wastes_power():
    plant = opf.Inverter("pv", "c", 4000, 4000, kvar_min=0, kvar_max=0)
    more = opf.Bus("c", 10), opf.Bus("idle", 10), opf.Line("bc", "b", "c", 1 + 6j), plant
    net = two_bus(0.5 + 0.1j, kw=100, kvar=0).add(*more, opf.Line("spur", "a", "idle", 1 + 1j))
    view = opf.per_unit(net, vmax=1.02)
    point = solved("socp", view)
    wasting = [
        line.names[0] for line, r in zip(view.lines, point.rank_ratios, strict=True) if r > 1e-5
    ]
    assert not point.exact and point.mismatch > 1e-3 and wasting == ["bc"]


def test_rank_one_is_not_exact_with_a_wrong_load_or_an_open_loop():
    view, voltages, _, v = matrices_of(two_bus())
    w = [outer(voltages[line.i], voltages[line.j]) for line in view.lines]
    assert view.recover(v=v, w=w).exact
    other = opf.per_unit(two_bus(kw=1010)).recover(v=v, w=w)
    assert not other.exact and other.mismatch == pytest.approx(0.01)

    ring = two_bus().add(
        opf.Bus("c", 10), opf.Line("bc", "b", "c", 3j), opf.Line("ca", "c", "a", 9)
    )
    view = opf.per_unit(ring)
    voltages = phasors(view, opf.power_flow(ring))
    v, w = abs(np.ravel(voltages)) ** 2, [outer(voltages[n.i], voltages[n.j]) for n in view.lines]
    assert view.recover(v=v, w=w).exact
    turned = view.recover(v=v, w=[*w[:-1], w[-1] * np.exp(0.01j)])
    assert not turned.exact and turned.rank_ratios.max() < 1e-12


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ({"v": [1, 1, 1]}, "needs v, s and ell"),
        ({"v": [1, 1, 1], "s": [0, 0], "w": [1, 1]}, "needs v, s and ell"),
        ({"v": [1, 1], "w": [1, 1]}, "v must have 3 entries"),
        ({"v": {0: 1, "a": 1}, "w": [1, 1]}, r"no entry 2 \(b\)"),
        ({"v": [1, 1, 1], "w": [1, np.eye(2)]}, r"w\[1\] \(ab\) must be 1 × 1"),
        ({"v": cp.Variable(3), "w": [1, 1]}, "solve the problem first"),
        ({"v": [1, 1, "high"], "w": [1, 1]}, "matrix of numbers"),
        ({"v": [1, 1, np.nan], "w": [1, 1]}, "not finite"),
        ({"v": [0, 1, 1], "w": [1, 1]}, "positive"),
    ],
)
def test_wrong_matrices_get_a_clear_error(given, error):
    with pytest.raises(opf.InputError, match=error):
        opf.per_unit(two_bus()).recover(**given)
