"""Theorems 5.11 and 5.12 on seeded feeders, with derivatives by differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_radial
from scipy.optimize import minimize

import opfrelax as opf
from opfrelax.powerflow import tables
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.run import prepare

COUNT, REACH, LOW, HIGH = 3, 0.5, 0.9**2, 1.1**2  # each of x = (p, q) is within ±REACH pu
A0, B0 = 0.3, 3.0  # the substation's cost rises wherever p₀ can be, which is C2


def physics(seed):
    """Return the map from x to p₀ and v."""
    kw = 1e3 * REACH
    box = {"kw_min": -kw, "kw_max": kw, "kvar_min": -kw, "kvar_max": kw}
    devices = [opf.Generator(f"g{k}", k, **box) for k in range(1, COUNT + 1)]
    net = random_radial(seed, COUNT + 1).replace(devices=devices)
    assert opf.certify(net).c1_holds  # which gives C3 and C4, by Corollary 5.10
    ports = prepare(net, "as-given")

    def at(x):
        flow = solve_flow(ports, replace(ports.as_found, device=x[:COUNT] + 1j * x[COUNT:]))
        return np.append(tables.totals(flow)["source_kw"] / 1e3, abs(flow.voltage[1:][:COUNT]) ** 2)

    return at


def barrier(state, mu_low, mu_high):
    return -(mu_low * np.log(state[1:] - LOW) + mu_high * np.log(HIGH - state[1:])).sum()


def jacobian(function, x, step=1e-2):
    moves = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in moves]).T


@pytest.mark.parametrize("seed", range(3))
def test_theorem_5_11(seed):
    at, x = physics(seed), np.random.default_rng(seed).uniform(-REACH, REACH, 2 * COUNT)

    def terms(x):
        state = at(x)
        return np.array(
            [A0 * state[0] ** 2 + B0 * state[0], barrier(state, 1, 0), barrier(state, 0, 1)]
        )

    cost, low, high = jacobian(lambda x: jacobian(terms, x).T, x)
    states = jacobian(lambda x: jacobian(at, x).T, x)
    assert np.linalg.eigvalsh(states[0]).min() > 0  # p₀ is convex: Theorems 5.6 and 5.7
    assert np.linalg.eigvalsh(states[1:]).max() < 1e-8  # each v is concave: Theorems 5.8 and 5.9
    v = at(x)[1:]
    most = ((HIGH - v) / (v - LOW)).min()  # the largest μ̄ over μ̲ at which x is in A
    assert np.linalg.eigvalsh(cost).min() > 0
    assert np.linalg.eigvalsh(low + most * high).min() > -1e-8
    assert np.linalg.eigvalsh(low + 2 * most * high).min() < -1e-5  # outside A, it can fail


@pytest.mark.parametrize("seed", range(3))
def test_theorem_5_12(seed):
    at, random = physics(seed), np.random.default_rng(seed)
    price = random.uniform(0.9, 1.1, COUNT) * B0

    def objective(x):
        state, p = at(x), x[:COUNT]
        cost = A0 * state[0] ** 2 + B0 * state[0] + p @ p + price @ p
        return cost + barrier(state, 1e-2, 1e-2)

    def slack(x, other):
        """The bound less L(x) − L(x′). r is the remainder of v's linearisation, as in the proof."""
        state, slopes, change = at(x), jacobian(at, x), at(other) - at(x)
        r = np.linalg.solve(slopes[1:, COUNT:], (change - slopes @ (other - x))[1:])
        assert (abs(other[COUNT:] + r) < REACH).all()
        bound = (2 * A0 * state[0] + B0) * slopes[0, COUNT:] @ r - A0 * change[0] ** 2
        return bound - objective(x) + objective(other)

    box = [(-REACH, REACH)] * (2 * COUNT)
    best = minimize(objective, np.zeros(2 * COUNT), bounds=box, tol=1e-12).x
    others = random.uniform(-0.8 * REACH, 0.8 * REACH, (4, 2 * COUNT))
    assert min(slack(best, other) for other in [*others, 0.9 * best]) >= 0
    assert slack(others[0], 0.9 * best) < 0  # it does not hold of just any point
