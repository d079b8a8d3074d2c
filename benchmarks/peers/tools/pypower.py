"""PYPOWER's AC OPF, by its interior-point solver."""

from pypower.idx_brch import RATE_A
from pypower.idx_bus import PD, VM
from pypower.idx_gen import GEN_BUS, PG, QG
from pypower.loadcase import loadcase
from pypower.opf import opf
from pypower.ppoption import ppoption

from benchmarks.peers.running import Answer


def solve(task):
    case = loadcase(str(task.path.with_suffix(".mat")))
    case["baseMVA"] = case["baseMVA"].item()
    if not case["branch"][:, RATE_A].any():  # it crashes without a rating, so add a loose one
        case["branch"][0, RATE_A] = 10 * case["bus"][:, PD].sum()
    result = opf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    if not result["success"]:
        raise RuntimeError("did not converge")
    added = result["gen"][1:]
    setpoints = {(f"{g[GEN_BUS]:.0f}", 1): 1e3 * complex(g[PG], g[QG]) for g in added}
    return Answer(setpoints, source_pu=result["bus"][0, VM])
