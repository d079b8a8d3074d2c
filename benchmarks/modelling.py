"""Four models of a user's own on IEEE 13 and 123: the confirmed point, the bound and the time."""

import cvxpy as cp

import opfrelax as opf
from benchmarks.measure import print_table, timed

LIMITS = {"vmin": 0.9, "vmax": 1.1}


def least_deviation(net, **options):
    model = opf.build(net, **options)
    model.set_objective(cp.sum_squares(model.voltage_squared() - 1))
    return model


def least_unbalance(net, **options):
    model = opf.build(net, **options)
    model.set_objective(cp.sum(model.sequence_voltage_squared()))
    return model


def greatest_equal_export(net, **options):
    roofs = [
        opf.Generator(f"{d.name} roof", d.bus, phases=d.phases, kw_max=2000, kvar_min=0, kvar_max=0)
        for d in net.loads
        if d.connection == "wye"
    ]
    model, export = opf.build(net.add(*roofs), **options), cp.Variable()
    model.add_constraint(model.device_kw([roof.name for roof in roofs]) == export)
    model.set_objective(-export)
    return model


def cut_on_s(net, **options):
    """|S_ab| on the busiest three-phase line is held 1% below its value at the least loss."""
    model = opf.build(net, **options)
    lines = model.solve().branches.set_index("branch").kw_from.filter(like="line.")
    entry = cp.abs(model.branch_variables(lines.idxmax()).s[0, 1])
    model.solve()
    model.add_constraint(entry <= 0.99 * entry.value)
    return model


def row(name, loads, make):
    seconds, result = timed(make(opf.read(name), loads=loads, **LIMITS).solve)
    figures = [f"{value:.6g}" for value in (result.objective, result.lower_bound)]
    title = make.__name__.replace("_", " ")
    return name, loads, title, result.status, *figures, f"{100 * result.gap:.2g}", f"{seconds:.1f}"


if __name__ == "__main__":
    print_table(
        "Models of one's own",
        ["feeder", "loads", "model", "status", "objective", "bound", "gap, %", "s"],
        [
            row(name, loads, make)
            for name in ("ieee13", "ieee123")
            for loads in ("constant-power", "as-given")
            for make in (least_deviation, least_unbalance, greatest_equal_export, cut_on_s)
        ],
    )
