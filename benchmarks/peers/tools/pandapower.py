"""pandapower's AC OPF, from its default flat start."""

import warnings

import pandapower
from pandapower.converter.matpower import from_mpc

from benchmarks.peers.running import Answer

UNRATED_KA = 99999  # what its converter gives a line without a rating


def solve(task):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        net = from_mpc(str(task.path.with_suffix(".mat")))
    # Left as limits, these slow the solver or stop it converging. Zero means no limit.
    net.line.loc[net.line.max_i_ka >= UNRATED_KA, "max_loading_percent"] = 0.0
    net.ext_grid["controllable"] = task.objective == "supply"  # which frees its voltage
    pandapower.runopp(net, numba=False)
    chosen = net.sgen.controllable
    kva = 1e3 * (net.res_sgen.p_mw + 1j * net.res_sgen.q_mvar)[chosen]
    buses = net.sgen.bus[chosen] + 1
    setpoints = {(str(bus), 1): s for bus, s in zip(buses, kva, strict=True)}
    return Answer(setpoints, source_pu=net.res_bus.vm_pu.iloc[0])
