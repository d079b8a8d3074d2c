"""A power flow and an exhaustive search that share no code with the package's solvers."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import fsolve

import opfrelax as opf


def flow(net, injections=(), susceptances=()):
    """Voltages and loss in kW of a single-phase network of plain lines, by the admittance matrix.

    `injections` are (bus, kVA), and `susceptances` (bus, kvar at 1 pu).
    """
    index = {bus.name: k for k, bus in enumerate(net.buses)}
    size, kv = len(index), net.buses[0].kv
    y = np.zeros((size, size), dtype=complex)
    for line in net.branches:
        ends = [index[line.from_bus], index[line.to_bus]]
        y[np.ix_(ends, ends)] += 1e3 * kv**2 / line.z_ohm * np.array([[1, -1], [-1, 1]])
    power, shunt = np.zeros((2, size), dtype=complex)
    for bus, kva in [*((d.bus, -complex(d.kw, d.kvar)) for d in net.loads), *injections]:
        power[index[bus]] += kva
    for bus, kvar in susceptances:
        shunt[index[bus]] += 1j * kvar

    def voltages(x):
        return np.append(net.sources[0].vm_pu, x[: size - 1] + 1j * x[size - 1 :])

    def mismatch(x):
        v = voltages(x)
        miss = (v * np.conj(y @ v) - power - shunt * abs(v) ** 2)[1:] / 1e3
        return np.append(miss.real, miss.imag)

    x = fsolve(mismatch, np.repeat([1.0, 0.0], size - 1), xtol=1e-12, full_output=True)[0]
    assert abs(mismatch(x)).max() < 1e-8
    v = voltages(x)
    return v, (v * np.conj(y @ v)).real.sum()


def grid(*ranges, points=9):
    return product(*(np.linspace(low, high, points) for low, high in ranges))


def random_setpoints(net, random):
    """The network with every device moved to a random point of its range."""

    def moved(d):
        if isinstance(d, opf.Capacitor):
            return replace(d, setting=float(random.choice([0, 1, random.random()])))
        if isinstance(d, opf.FlexibleLoad):
            return replace(d, kw=random.uniform(d.kw_min, d.kw_max))
        if isinstance(d, opf.Generator):
            kw, kvar = random.uniform([d.kw_min, d.kvar_min], [d.kw_max, d.kvar_max])
            return replace(d, kw=kw, kvar=kvar)
        kw = d.kw * (random.random() if d.curtailable else 1)
        return replace(d, kw=kw, kvar=random.uniform(-1, 1) * np.sqrt(d.kva**2 - kw**2))

    return net.replace(devices=[moved(d) for d in net.devices])
