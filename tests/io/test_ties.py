"""Open ties are kept on reading, and the switches that a solve chooses go back."""

import pytest

import opfrelax as opf

CASE = """function mpc = ring
mpc.version = '2'; mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1 1
  2 1 .2 .1 0 0 1 1 0 10 1 1.1 .9; 3 1 .3 0 0 0 1 1 0 10 1 1.1 .9];
mpc.gen = [1 0 0 9 -9 1 1 1 9 -9];
mpc.branch = [1 2 .01 .02 0 0 0 0 0 0 1; 2 3 .01 .02 0 0 0 0 0 0 1; 1 3 .004 .003 .01 2 0 0 0 0 0
  1 3 .01 .02 0 0 0 0 1.05 0 0; 1 3 NaN 0 0 0 0 0 0 0 0];
"""


def test_matpower(tmp_path):
    (file := tmp_path / "ring.m").write_text(CASE)
    net = opf.read(file)
    *_, tie = net.branches
    assert (tie.name, tie.closed, tie.max_kva) == ("branch3", False, 2000)
    assert (tie.z_ohm, tie.y_siemens) == pytest.approx((0.4 + 0.3j, 1e-4j))
    assert "branch row 4, 5: out of service, left out" in net.notes


def test_tables(tmp_path):
    rows = (
        "from,to,r_ohm,x_ohm,p_kw,status\n1,2,1,2,200,1\n2,3,1,2,300,1\n3,1,.4,.3,,0\n3,9,1,1,,0\n"
    )
    (file := tmp_path / "ring.csv").write_text(rows)
    net = opf.read(file, kv=10)
    assert [getattr(branch, "closed", True) for branch in net.branches] == [True, True, False]
    assert net.branches[2].z_ohm == 0.4 + 0.3j and "1 line is out of service" in net.notes[-1]


@pytest.mark.parametrize("how", ["out of service", "one end", "both ends"])
def test_pandapower(how):
    pp = pytest.importorskip("pandapower", "3.3")
    net = pp.create_empty_network()
    a, b, c = pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, a)
    pp.create_loads(net, [b, c], [1, 2], [0.3, 0.5])
    for start, end, km in ((a, b, 3), (b, c, 3), (a, c, 1)):
        tie = pp.create_line(net, start, end, km, "NA2XS2Y 1x185 RM/25 12/20 kV")
    net.line.loc[tie, "in_service"] = how != "out of service"
    for bus in {"one end": [c], "both ends": [a, c]}.get(how, []):
        pp.create_switch(net, bus, tie, "l", closed=False)
    result = opf.solve(opf.read(net), discrete="switches")
    pp.runpp(changed := opf.to_pandapower(result, net), numba=False)
    assert result.status == "optimal" and result.loss_kw < result.as_found.loss_kw / 2
    assert 1e3 * changed.res_line.pl_mw.sum() == pytest.approx(result.loss_kw, rel=1e-5)
