"""Random depots, a replay of their periods second by second, and their problem stated anew."""

import cvxpy as cp
import numpy as np
import pandas as pd

NOON = pd.Timestamp("2025-01-15 12:00")
SECOND = pd.Timedelta(seconds=1)
SLOT = 900  # seconds


def depot(seed, count, slots):
    """Stays at odd times, and a base load with a few prices."""
    random, end = np.random.default_rng(seed), slots * SLOT
    arrival = random.integers(0, end // 2, count)
    departure = np.minimum(arrival + random.integers(end // 4, end, count), end)
    max_kw = random.choice([7.4, 11.0, 22.0], count)
    requests = {
        "id": [f"ev{k}" for k in range(count)],
        "arrival": NOON + arrival * SECOND,
        "departure": NOON + departure * SECOND,
        "energy_kwh": max_kw * (departure - arrival) / 3600 * random.uniform(0.15, 0.6, count),
        "max_kw": max_kw,
    }
    base = {
        "time": NOON + np.arange(slots) * SLOT * SECOND,
        "kw": random.uniform(0, 2 * count, slots),
        "price": random.choice([0.1, 0.2, 0.3], 4).repeat(-(-slots // 4))[:slots],
    }
    return pd.DataFrame(requests), pd.DataFrame(base)


def replay(requests, result, least_kw=0.0):
    """Check what each charger does, and return the site's kW in each second."""
    first, slots = result.slots.index[0], result.slots
    seconds = round((slots.index[1] - first) / SECOND)
    drawn, clock = np.zeros(len(slots) * seconds), np.arange(len(slots) * seconds)
    for request in requests.itertuples():
        own, kw = result.periods[result.periods.id == request.id], np.zeros(len(drawn))
        assert (own.start >= request.arrival).all() and (own.end <= request.departure).all()
        assert (own.start.to_numpy()[1:] >= own.end.to_numpy()[:-1]).all()
        assert own.kw.between(max(least_kw, 1e-12), request.max_kw).all()
        for period in own.itertuples():
            start, end = (period.start - first) / SECOND, (period.end - first) / SECOND
            kw += period.kw * (np.minimum(end, clock + 1) - np.maximum(start, clock)).clip(0)
        wanted = request.energy_kwh - result.requests.shortfall_kwh[request.id]
        assert abs(kw.sum() / 3600 - wanted) < 1e-5
        assert np.allclose(
            kw.reshape(-1, seconds).mean(axis=1), result.rates[request.id], atol=1e-4
        )
        drawn += kw
    return drawn + (slots.base_kw + slots.battery_kw).to_numpy().repeat(seconds)


class Direct:
    """One rate in kW for each request in each interval."""

    def __init__(self, requests, base, max_kw=None, instant=False, least_kw=0.0):
        start, stop = (((requests[c] - NOON) / SECOND).to_numpy() for c in ("arrival", "departure"))
        edges = np.arange(len(base) + 1) * SLOT
        edges = np.unique([*edges, *start, *stop]) if instant else edges
        time = (np.minimum(edges[1:, None], stop) - np.maximum(edges[:-1, None], start)).clip(0)
        slot, most = (edges[:-1] // SLOT).astype(int), (time > 0) * requests.max_kw.to_numpy()
        kw, self.base = cp.Variable(time.shape, nonneg=True), base
        self.rows, energy = [kw <= most], cp.multiply(time, kw)
        if least_kw:
            on = cp.Variable(time.shape, boolean=True)
            self.rows += [kw <= cp.multiply(most, on), kw >= least_kw * on]
        in_slot = 1.0 * (np.arange(len(base))[:, None] == slot)
        self.total = base.kw.to_numpy() + in_slot @ cp.sum(energy, axis=1) / SLOT
        self.shares = cp.sum(energy, axis=0) / 3600 / requests.energy_kwh.to_numpy()
        if max_kw:
            load = base.kw.to_numpy()[slot] + cp.sum(kw, axis=1) if instant else self.total
            self.rows.append(load <= max_kw)

    def cost(self, peak_price=0.0):
        peak = cp.Variable()
        self.rows.append(self.total <= peak)
        return self.base.price.to_numpy() @ self.total / 4 + peak_price * peak

    def mean_square(self):
        return cp.sum_squares(self.total) / len(self.base)

    def least(self, objective, *rows):
        """Infinite if there is no schedule. By default each request gets all of its energy."""
        problem = cp.Problem(cp.Minimize(objective), [*self.rows, *(rows or [self.shares == 1])])
        return problem.solve("SCIP" if problem.is_mixed_integer() else "CLARABEL")
