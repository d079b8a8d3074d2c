"""distopf's matrix wrapper: LinDistFlow, by CVXPY and Clarabel."""

import distopf

from benchmarks.peers.running import Answer

KVA = 1000  # its importer's base


def solve(task):
    case = distopf.create_case(task.path)
    case.modify(v_min=task.vmin, v_max=task.vmax)
    case.gen_data[["q_a_min", "q_b_min", "q_c_min"]] = 0.0  # its importer skips Minkvar
    _lump_secondaries(case)
    result = case.run_opf("loss_min", control_variable="Q", wrapper="matrix")
    if not result.converged:
        raise RuntimeError(result.raw_result.message)
    bus = case.bus_data.set_index("id")["name"]
    kvar = result.reactive_power_generation.set_index("id")[list("abc")].stack().dropna() * KVA
    setpoints = {(bus[k], "abc".index(phase) + 1): 1j * q for (k, phase), q in kvar.items()}
    return Answer(setpoints, "solved")


def _lump_secondaries(case):
    """Move split-phase loads to their transformer's primary, or the matrix model drops them."""
    buses = case.bus_data.set_index("id", drop=False)
    parent = dict(zip(case.branch_data.tb, case.branch_data.fb, strict=True))
    secondary = buses[buses.primary_phase.isin(list("abc"))]
    for power in ("pl", "ql"):
        total = secondary[[f"{power}_{legs}" for legs in ("s1", "s2", "s1s2")]].sum(axis=1)
        for bus, load in total[total != 0].items():
            column = f"{power}_{secondary.primary_phase[bus]}"
            while bus in secondary.index:
                bus = parent[bus]
            buses.at[bus, column] += load
    case.bus_data = buses.set_axis(case.bus_data.index)
