"""MATPOWER cases that come as `.mat` files and as PYPOWER's dictionaries."""

import copy
import random

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

import opfrelax as opf

api = pytest.importorskip("pypower.api")


@pytest.fixture
def saved(tmp_path):
    def save(variables, **options):
        savemat(tmp_path / "pypower.mat", variables, **options)
        return tmp_path / "pypower.mat"

    return save


@pytest.mark.parametrize("name", ["case4gs", "case6ww", "case9", "case24_ieee_rts", "case30pwl"])
def test_dictionaries_agree_with_pypower(name):
    case = getattr(api, name)()
    before = copy.deepcopy(case)
    flow = opf.power_flow(opf.read(case))
    assert all(np.array_equal(case[key], before[key]) for key in before)
    floats = {k: v.astype(float) if isinstance(v, np.ndarray) else v for k, v in case.items()}
    solved, _ = api.runpf(floats, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert flow.buses.vm_pu.tolist() == pytest.approx(solved["bus"][:, 7], abs=1e-8)
    assert flow.loss_kw == pytest.approx(1e3 * solved["branch"][:, [13, 15]].sum(), rel=1e-7)


def test_lists_serve_as_tables():
    case = api.case9()
    lists = {key: np.asarray(value).tolist() for key, value in case.items()}
    assert opf.read(lists) == opf.read(case)
    lists["bus"][2].pop()
    with pytest.raises(opf.InputError, match="rows of 'bus' differ"):
        opf.read(lists)


@pytest.mark.parametrize("compressed", [True, False])
@pytest.mark.parametrize("struct", ["mpc", "grid", None])
def test_mat_files(saved, struct, compressed):
    case = api.case9() | {"bus_name": np.array(list("abcdefghi"), dtype=object)}
    path = saved({struct: case} if struct else case, do_compression=compressed)
    assert opf.read(path) == opf.read(case)


def test_mat_files_that_are_refused(saved, monkeypatch):
    def refused(path, message):
        with pytest.raises(opf.InputError, match=f"pypower.mat: .*{message}"):
            opf.read(path)

    refused(saved({"x": 1.0}), "not a MATPOWER case")
    refused(saved({"mpc": api.case9() | {"A": csc_array(np.eye(2))}}), "user constraints")
    path = saved({"mpc": api.case9()})
    whole = path.read_bytes()
    for data, message in [
        (whole[:-40], "damaged or cut off"),
        (whole[:124] + b"\0\2IM" + bytes(400), "version 7.3"),
        (b"mpc.bus = [];", "not a .mat file"),
    ]:
        path.write_bytes(data)
        refused(path, message)
    monkeypatch.setattr("opfrelax.io.matpower.limits.MOST_BYTES", 10**4)
    refused(saved({"bus": np.zeros((500, 13))}, do_compression=True), "larger than the limit")


def test_any_damage_gives_a_network_or_an_input_error(saved):
    path = saved({"mpc": api.case4gs() | {"genfuel": np.array(["coal", "ng"], dtype=object)}})
    whole, rng, outcomes = path.read_bytes(), random.Random(0), set()
    for _ in range(500):
        data = bytearray(whole)
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(120, len(data))] = rng.choice([0, 1, 2, 5, 8, 14, 15, 127, 255])
        path.write_bytes(data)
        try:
            outcomes.add(type(opf.read(path)))
        except opf.InputError:
            outcomes.add(opf.InputError)
    assert outcomes == {opf.Network, opf.InputError}
