"""Chains of two and three buses whose best solution is a far one, and a scan of the near ones."""

import numpy as np

import opfrelax as opf

KV, OHMS = 10, 100  # so that 1000 kW is 1 pu


def exporting(z, load=0.0, kvar=1000.0, pay=1.0, charge=0.0):
    """A plant at the end of lines `z`, in pu, is paid for each kW; the source costs `charge`."""
    names = [str(k) for k in range(len(z) + 1)]
    cost = opf.PolynomialCost([0, -pay])
    return opf.Network(
        buses=[opf.Bus(name, KV) for name in names],
        sources=[opf.Source("grid", "0", cost=opf.PolynomialCost([0, charge]))],
        branches=[opf.Line(f"line{k}", k, k + 1, OHMS * own) for k, own in enumerate(z)],
        loads=[opf.Load("load", "1", load, load / 4)],
        devices=[
            opf.Generator("plant", names[-1], kw_min=0, kvar_min=-kvar, kvar_max=kvar, cost=cost)
        ],
    )


def cold_voltages(net, kva):
    """Buses × injections, by a plain sweep from no load; NaN where that does not settle."""
    z = np.array([line.z_ohm for line in net.branches])[:, None] / OHMS
    power = np.zeros((len(z), np.size(kva)), dtype=complex)
    power[0] -= complex(net.loads[0].kw, net.loads[0].kvar) / 1e3
    power[-1] += np.ravel(kva) / 1e3
    v = np.ones(power.shape, dtype=complex)
    with np.errstate(all="ignore"):
        for _ in range(400):
            before, v = v, 1 + np.cumsum(z * np.cumsum(np.conj(power / v)[::-1], 0)[::-1], 0)
    return np.where(abs(v - before).max(axis=0) < 1e-6, v, np.nan)


def least_cost_by_scan(net, vmin=0.9, vmax=1.1, points=60):
    """Over a grid of set-points, then over finer ones around the best."""
    plant, z = net.devices[0], [line.z_ohm / OHMS for line in net.branches]
    lowest = np.array([0, plant.kvar_min])
    highest = np.array([1e3 * vmax * (1 + vmax) / abs(sum(z)) + net.loads[0].kw, plant.kvar_max])
    low, high, least = lowest, highest, np.inf
    for _ in range(3):
        kw, kvar = (axis.ravel() for axis in np.meshgrid(*np.linspace(low, high, points).T))
        v = cold_voltages(net, kw + 1j * kvar)
        supply = 1e3 * ((1 - v[0]) / z[0]).real
        cost = plant.cost.coefficients[1] * kw + net.sources[0].cost.coefficients[1] * supply
        cost = np.where(((abs(v) >= vmin) & (abs(v) <= vmax)).all(axis=0), cost, np.inf)
        k, reach = np.argmin(cost), 6 * (high - low) / points
        least, best = min(least, cost[k]), np.array([kw[k], kvar[k]])
        low, high = np.maximum(best - reach, lowest), np.minimum(best + reach, highest)
    return least


def random_exporting(seed):
    """With many kvar the best operable point is at the nose, and with few at the voltage limit."""
    random = np.random.default_rng(seed)
    z = [complex(*random.uniform([0.01, 0.01], [0.06, 0.1])) for _ in range(1 + seed % 2)]
    kvar, charge = random.choice([500, 3000, 40_000]), random.choice([0, 0, -0.4, 0.3])
    return exporting(z, random.uniform(0, 300), float(kvar), charge=float(charge))
