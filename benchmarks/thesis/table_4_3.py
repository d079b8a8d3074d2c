"""Table 4.3: the linear power flow against the exact one, at the optimal injections."""

from dataclasses import replace

import opfrelax as opf
from benchmarks.thesis import chapter_4, networks
from benchmarks.thesis.reporting import beside, markdown

_LEAST_FLOW = 0.01  # of the largest: a relative error means little on a line that carries nothing


def _at_optimum(name):
    devices = chapter_4.solved(name, "bfm-sdp", True, 0.10).devices
    fixed = [
        opf.Load(f"{d.device}.{d.phase}", d.bus, -d.kw, -d.kvar, phases=(d.phase,))
        for d in devices.itertuples()
    ]
    return networks.multiphase(name).replace(devices=()).add(*fixed)


def _power(flow):
    return (flow.branches.kw_from + 1j * flow.branches.kvar_from).to_numpy()


def _flows(net):
    return opf.power_flow(net, "exact"), opf.power_flow(net, "linear")


def _voltage_error(exact, linear):
    return (exact.buses.vm_pu - linear.buses.vm_pu).abs().max()


def _row(name):
    net, theirs = _at_optimum(name), chapter_4.printed_row("table_4_3", name)
    exact, linear = _flows(net)
    half = net.replace(loads=[replace(s, kw=s.kw / 2, kvar=s.kvar / 2) for s in net.loads])
    size, error = abs(_power(exact)), abs(_power(exact) - _power(linear))
    loaded = size >= _LEAST_FLOW * size.max()
    return [
        name,
        beside(f"{sum(exact.seconds.values()):.3f}", theirs["exact_seconds"]),
        beside(f"{sum(linear.seconds.values()):.3f}", theirs["linear_seconds"]),
        beside(f"{_voltage_error(exact, linear):.1e}", theirs["voltage_error_pu"]),
        beside(f"{100 * (error[loaded] / size[loaded]).max():.1f}", theirs["power_error_percent"]),
        f"{_voltage_error(*_flows(half)):.1e}",
        f"{100 * exact.loss_kw / exact.source_kw:.1f}",
    ]


def run(quick, out):
    header = ["Network", "Exact, s", "Linear, s", "Worst V error, pu", "Worst S error, %"]
    header += ["V error at half load", "Real loss, % of supply"]
    return f"""### Table 4.3: accuracy of the linear power flow

Ours [printed]. The S error is on a line's complex power, summed over phases, among the lines that
carry {_LEAST_FLOW:.0%} of the largest flow or more.

{markdown(header, [_row(name) for name in chapter_4.names(quick)])}

**The S errors: partly explained.** The linear model has no losses, so at the head of a feeder it
misses at least the share in the last column, and the reactive loss besides. The thesis does not
define its measure; on ieee13 its figure is close to the real loss alone.

**The V errors: unexplained.** Ours are larger on every IEEE feeder. They fall fourfold or more at
half load, so they are the second-order terms that (4.12) leaves out, and no slip of first order.
"""
