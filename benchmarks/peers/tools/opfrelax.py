"""opfrelax, with its defaults."""

import opfrelax as opf
from benchmarks.peers.running import Answer


def solve(task):
    net = opf.read(task.path)
    discrete = ("taps", "capacitors") if task.in_steps else ()
    result = opf.solve(
        net, objective=task.objective, vmin=task.vmin, vmax=task.vmax, discrete=discrete
    )
    if not result.feasible:
        raise RuntimeError(f"{result.status}: {result.message}")
    rows = {(row.bus, int(row.phase)): row for row in result.devices.itertuples()}
    return Answer(
        {place: complex(row.kw, row.kvar) for place, row in rows.items()},
        result.lower_bound,
        optimal=result.status == "optimal",
        taps=_taps(net, result.taps) if task.in_steps else {},
        capacitors={place: row.setting for place, row in rows.items()},
        source_pu=result.sources.vm_pu.iloc[0],
    )


def _taps(net, table):
    regulated = {b.name: b.windings[1] for b in net.branches if isinstance(b, opf.Transformer)}
    windings = [regulated[name] for name in table.iloc[:, 0]]
    return {(w.bus, w.nodes[0]): tap for w, tap in zip(windings, table.tap, strict=True)}
