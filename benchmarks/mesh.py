"""The SOC and SDP relaxations on PGLib-OPF, beside PYPOWER's local solve."""

import numpy as np
from pypower.api import ppoption, runopf

import opfrelax as opf
from benchmarks.feeders import DATA
from benchmarks.measure import in_new_process, peak_megabytes, print_table, timed
from opfrelax.io.matpower.interpreter import run
from opfrelax.io.matpower.parser import parse
from opfrelax.tools import local


def pypower(path):
    """Its seconds, and its cost or None."""
    tables = run(parse(path.read_text()))["mpc"]
    case = {
        name: np.array(tables[name], dtype=float) for name in ("bus", "gen", "branch", "gencost")
    }
    case |= {"version": "2", "baseMVA": float(np.ravel(tables["baseMVA"])[0])}
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    seconds, result = timed(lambda: runopf(case, ppoption(VERBOSE=0, OUT_ALL=0)))
    return seconds, result["f"] if result["success"] else None


def bound_alone(net, method):
    """As without the mesh extra: the bound, and a power flow at the relaxed point."""
    installed, local.find_spec = local.find_spec, lambda name: None
    try:
        return timed(lambda: opf.solve(net, method))
    finally:
        local.find_spec = installed


def row(path):
    opf.solve(opf.read("sce47"), "socp")  # loads CVXPY
    net = opf.read(path)
    whole, result = timed(lambda: opf.solve(net, "socp"))
    cells = [path.stem.removeprefix("pglib_opf_"), f"{result.objective:.6g}", f"{whole:.2f}"]
    for method in ("socp", "bim-sdp"):
        seconds, relaxed = bound_alone(net, method)
        cells += [f"{seconds:.2f}", f"{100 * (1 - relaxed.lower_bound / result.objective):.3f}"]
    memory, (seconds, cost) = peak_megabytes(), pypower(path)
    return *cells, f"{memory:.0f}", f"{seconds:.2f}", "failed" if cost is None else f"{cost:.6g}"


if __name__ == "__main__":
    paths = sorted((DATA / "pglib").glob("*.m"), key=lambda path: path.stat().st_size)
    if not paths:
        raise SystemExit("point OPFRELAX_TEST_DATA at a folder with PGLib-OPF's cases in pglib/")
    header = ["case", "confirmed cost", "SOC and Ipopt, s", "SOC bound, s", "SOC gap, %"]
    header += ["SDP bound, s", "SDP gap, %", "peak MB", "PYPOWER, s", "its cost"]
    print_table("PGLib-OPF", header, [in_new_process(row, path) for path in paths])
