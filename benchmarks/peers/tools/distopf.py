"""distopf's matrix wrapper: LinDistFlow, by CVXPY and Clarabel."""

import cvxpy as cp
import distopf
import numpy as np
from distopf.matrix_models.objectives import cp_obj_curtail_lp

from benchmarks.peers.running import Answer

KVA = 1000  # its importer's base


def solve(task):
    case = distopf.create_case(task.path)
    case.modify(v_min=task.vmin, v_max=task.vmax)
    _lump_secondaries(case)
    jobs = {None: _least_loss, "curtailment": _least_curtailment, "supply": _voltage_reduction}
    return jobs[task.objective](case)


def _least_loss(case):
    case.gen_data[["q_a_min", "q_b_min", "q_c_min"]] = 0.0  # its importer skips Minkvar
    result = _solved(case, "loss_min", control_variable="Q")
    return Answer(_by_place(case, result.reactive_power_generation, 1j * KVA))


def _least_curtailment(case):
    """Its "curtail_min" is the sum of squares. The plain sum is what is judged."""
    result = _solved(case, cp_obj_curtail_lp, control_variable="P")
    return Answer(_by_place(case, result.active_power_generation, KVA))


def _voltage_reduction(case):
    def supply(model, x, **_):
        """Its own "load_min" raises a KeyError, and its coefficients are all zero."""
        # With the regulators free it lets a capacitor be partly on, so make each on or off.
        states = np.concatenate([model.uc_map[phase] for phase in "abc"]).astype(int)
        model.g_reg.append(x[states] == cp.Variable(len(states), boolean=True))
        return sum(cp.sum(x[model.idx("pjk", model.swing_bus, phase)]) for phase in "abc")

    result = _solved(case, supply, control_regulators=True, control_capacitors=True)
    columns = {"tb": "id"} | {f"ratio_{phase}": phase for phase in "abc"}
    taps = result.reg_taps.reindex(columns=list(columns)).rename(columns=columns)
    return Answer({}, taps=_by_place(case, taps), capacitors=_by_place(case, result.u_caps))


def _solved(case, objective, **controls):
    result = case.run_opf(objective, wrapper="matrix", **controls)
    if not result.converged:
        raise RuntimeError(result.raw_result.message)
    return result


def _by_place(case, table, unit=1):
    bus = case.bus_data.set_index("id")["name"]
    values = table.set_index("id")[list("abc")].stack().dropna() * unit
    return {(bus[k], "abc".index(phase) + 1): value for (k, phase), value in values.items()}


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
