"""Capability curves, DC lines and one-sided angle limits, against PYPOWER."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import opfrelax as opf

api = pytest.importorskip("pypower.api")
QUIET = api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9)


def four_buses(mesh=True):
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 66, 1, 1.05, 0.95], (4, 1))
    bus[:, :4] = [[1, 3, 0, 0], [2, 1, 20, 6], [3, 2, 15, 4], [4, 1, 55, 22]]
    gen = np.zeros((2, 21))
    gen[:, :10] = [
        [1, 0, 0, 80, -80, 1.03, 100, 1, 150, 0],
        [3, 40, 0, 50, -50, 1.02, 100, 1, 90, 0],
    ]
    branch = np.tile([0.0, 0, 0, 0, 0.01, 300, 0, 0, 0, 0, 1, -360, 360], (4, 1))
    branch[:, :4] = [[1, 2, 0.01, 0.06], [2, 3, 0.02, 0.08], [3, 4, 0.02, 0.07], [1, 4, 0.03, 0.12]]
    gencost = np.array([[2, 0, 0, 3, 0.04, 21, 0], [2, 0, 0, 3, 0.03, 19, 0]])
    tables = {"bus": bus, "gen": gen, "branch": branch[: 3 + mesh], "gencost": gencost}
    return {"version": "2", "baseMVA": 100.0, **tables}


def least_cost(case):
    solved = api.runopf(case, QUIET)
    assert solved["success"]
    return solved["f"]


@pytest.mark.parametrize(
    ("mesh", "method"), [(True, "auto"), (False, "gradient"), (False, "socp"), (False, "bim-sdp")]
)
@pytest.mark.parametrize(
    ("row", "curve"),
    [  # PYPOWER needs both lines to cut into the box
        (1, [0, 90, -50, 30, -20, 0]),
        (0, [0, 150, -80, 1, -70, -15]),
        (0, [0, 150, 12, 80, 40, 70]),
    ],
)
def test_a_binding_capability_curve(mesh, method, row, curve):
    case = four_buses(mesh)
    free = opf.solve(opf.read(case))
    case["gen"][row, 10:16] = curve
    net = opf.read(case)
    result = opf.solve(net, method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least_cost(case), rel=1e-6)
    assert result.objective > free.objective + 0.01
    assert result.limits.query("limit == 'capability_kva'").name.tolist() == [f"gen{row + 1}"]
    judged = opf.verify(net, free)
    assert not judged.feasible and judged.limits.limit.tolist() == ["capability_kva"]
    assert opf.power_flow(net).loss_kw == opf.power_flow(opf.read(four_buses(mesh))).loss_kw


@pytest.mark.parametrize("method", ["auto", "socp"])
@pytest.mark.parametrize(
    ("row", "limits", "covered"),
    [
        (3, (-360, 0.6), "-179.4° to 0.6°"),
        (1, (-0.3, 360), "-0.3° to 179.7°"),
        (3, (-179.9, 0.6), "0.6°"),
    ],
)
def test_one_sided_and_wide_angle_limits(method, row, limits, covered):
    case = four_buses()
    free = opf.solve(opf.read(case), method)
    case["branch"][row, 11:] = limits
    result, least = opf.solve(opf.read(case), method), least_cost(case)
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert free.lower_bound + 1e-3 < result.lower_bound <= least * (1 + 1e-7)
    assert result.status == {"auto": "optimal", "socp": "feasible"}[method]
    assert any(covered in text for text in result.assumptions)
    assert sum(covered in note for note in result.notes) == 1


def with_dc_line(ends, limits, mesh=True):
    """The case, and for PYPOWER one with a generator at each end, as MATPOWER's manual has it."""
    (start, end), (low, high), loss0, loss1 = ends, limits, 0.4, 0.02
    case, plain = four_buses(mesh), four_buses(mesh)
    case["dcline"] = [[start, end, 1, 8, 0, 0, 0, 1.01, 1, low, high, -6, 6, -9, 9, loss0, loss1]]
    case["dclinecost"] = [[2, 0, 0, 3, 0.001, 0.05, 0]]
    gen = np.zeros((2, 21))
    gen[0, :10] = start, -8, 0, 6, -6, 1.01, 100, 1, -low if low >= 0 else 99, -high
    gen[1, :10] = end, 8 * (1 - loss1) - loss0, 0, 9, -9, 1, 100, 1, 99, low if low < 0 else -99
    plain["gen"] = np.vstack([plain["gen"], gen])
    plain["gencost"] = np.vstack(
        [plain["gencost"], [2, 0, 0, 3, 0.001, -0.05, 0], [2, 0, 0, 3, 0, 0, 0]]
    )
    plain["bus"][[start - 1, end - 1], 1] = 2
    return case, plain


@pytest.mark.parametrize("mesh", [True, False])
@pytest.mark.parametrize(("ends", "limits"), [((2, 4), (1, 25)), ((4, 2), (-12, 30))])
def test_dc_lines(mesh, ends, limits):
    case, plain = with_dc_line(ends, limits, mesh)
    net = opf.read(case)
    assert any("not part of loss_kw" in note for note in net.notes)
    solved, _ = api.runpf(plain, QUIET)
    assert opf.power_flow(net).buses.va_deg.tolist() == pytest.approx(solved["bus"][:, 8], abs=1e-7)

    result = opf.solve(net)
    kw = result.devices.set_index("device").kw
    assert result.status == "optimal"
    assert kw["dcline1.to"] == pytest.approx(-0.98 * kw["dcline1.from"] - 400, abs=1e-3)

    def cost_at(sent):  # PYPOWER's OPF with the line's two ends held
        plain["gen"][2:, 8:10] = np.add.outer([-sent, 0.98 * sent - 0.4], [1e-9, 0])
        return least_cost(plain)

    sent, least = (
        -kw["dcline1.from"] / 1e3,
        limits[0] if limits[0] > 0 else (limits[0] + 0.4) / 0.98,
    )
    assert least - 1e-6 <= sent <= limits[1] + 1e-6
    assert result.objective == pytest.approx(cost_at(sent), rel=1e-6)
    for other in np.clip([sent - 1, sent + 1], least, limits[1]):
        assert result.lower_bound <= cost_at(other) * (1 + 1e-7)
    cheated = result.devices.assign(kw=result.devices.kw + 50 * (kw.index == "dcline1.to"))
    assert "dc_line_kw" in opf.verify(net, cheated).limits.limit.tolist()


def test_an_island_fed_by_a_dc_line_alone_draws_only_from_it():
    case, _ = with_dc_line((2, 4), (0, 80), mesh=False)
    case["branch"], case["bus"][3, [1, 3]] = case["branch"][:2], (3, 5)
    result = opf.solve(opf.read(case))
    assert result.feasible
    sent = -result.devices.set_index("device").kw["dcline1.from"]
    assert sent == pytest.approx((55e3 + 400) / 0.98, rel=1e-6)


def test_a_schedule_keeps_each_slots_dc_line_apart():
    case, _ = with_dc_line((2, 4), (1, 25), mesh=False)
    net = opf.read(case)
    net = net.replace(sources=[replace(net.sources[0], adjustable=False)])
    base = pd.DataFrame({"time": ["2030-01-01 00:00", "2030-01-01 01:00"], "kw": [5e4, 9e4]})
    van = {"id": "van", "arrival": base.time[0], "departure": "2030-01-01 02:00", "bus": "4"}
    requests = pd.DataFrame([van | {"energy_kwh": 900, "max_kw": 800}])
    devices = opf.schedule(requests, base, net).devices
    sent, received = (devices.kw[devices.device == f"dcline1.{end}"] for end in ("from", "to"))
    assert received.tolist() == pytest.approx((-0.98 * sent - 400).tolist(), abs=0.05)
