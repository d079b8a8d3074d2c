"""No output below a hosting capacity, and no mix within an envelope, breaks a limit.

The judge is a power flow written here, from the same random numbers as the network.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pytest

import opfrelax as opf
from opfrelax.io.opendss.load_laws import LoadLaw, load_model
from opfrelax.studies.hosting import capacity
from opfrelax.studies.hosting.ceiling import Ceiling

KV, VMIN = 12.47, 0.9
STEPPED = load_model(LoadLaw(4, 0.95, 1.02, 0.0, cvr=(0.8, 3.0)))


@dataclass
class Feeder:
    """Line k feeds bus k + 1 from bus `parent[k]`. A node is a phase of one of those buses."""

    parent: list
    ohms: np.ndarray  # lines × phases × phases
    node: np.ndarray  # of each load
    kva: np.ndarray
    stepped: bool
    vmax: float

    @classmethod
    def random(cls, seed):
        """Odd seeds hang on a long inductive trunk, where voltage peaks a little over its limit."""
        random = np.random.default_rng(seed)
        lines, phases, loads = random.integers(2, 7), random.choice([1, 3]), random.integers(2, 13)
        z = random.uniform(0.1, 2, lines) + 1j * random.uniform(0.1, 2, lines)
        vmax = random.uniform(1.03, 1.06)
        if seed % 2:
            z[0] = random.uniform(6, 12) * (random.uniform(0.2, 0.4) + 1j)
            vmax = 1 + random.uniform(0.7, 1) * (abs(z[0]) / z[0].imag - 1)
        mutual = random.uniform(0, 0.4) * (1 - np.eye(phases))
        return cls(
            [0, *(random.integers(1, k + 1) for k in range(1, lines))],
            z[:, None, None] * (np.eye(phases) + mutual),
            random.integers(lines * phases, size=loads),
            random.uniform(10, 100, loads) * (1 + 0.3j),
            seed % 3 == 0,
            vmax,
        )

    @property
    def phases(self):
        return self.ohms.shape[1]

    def network(self):
        three, model = self.phases == 3, STEPPED if self.stepped else opf.LoadModel()
        wires = {"phases": (1, 2, 3)} if three else {}
        return opf.Network(
            buses=[opf.Bus(str(k), KV, **wires) for k in range(len(self.parent) + 1)],
            sources=[opf.Source("grid", "0")],
            branches=[
                opf.Line(f"l{k}", str(up), str(k + 1), z.tolist() if three else z.item())
                for k, (up, z) in enumerate(zip(self.parent, self.ohms, strict=True))
            ],
            loads=[
                opf.Load(
                    f"h{k}",
                    str(node // self.phases + 1),
                    s.real,
                    s.imag,
                    model=model,
                    **({"phases": (int(node % 3 + 1),)} if three else {}),
                )
                for k, (node, s) in enumerate(zip(self.node, self.kva, strict=True))
            ],
        )

    def voltages(self, kw):
        """Cases × nodes, for the kW injected at each node in each case."""
        lines = len(self.parent)
        path = np.eye(lines)
        for k, up in enumerate(self.parent[1:], 1):
            path[k] += path[up - 1]
        z = np.einsum("il,jl,lab->iajb", path, path, self.ohms).reshape(kw.shape[1], -1)
        z = z * self.phases / (1e3 * KV**2)
        source = np.tile(np.exp(-2j * np.pi / 3 * np.arange(self.phases)), lines)
        load, v = self.kva @ np.eye(len(z))[self.node], source + 0 * kw
        for _ in range(2000):
            m, drawn = abs(v), load
            if self.stepped:
                drawn = load.real * m**0.8 + 1j * load.imag * m**3
                drawn = np.where(m > 1.02, load * (m / 1.02) ** 2, drawn)
                drawn = np.where(m <= 0.95, load * (m / 0.95) ** 2, drawn)
            before, v = v, source - np.conj((drawn - kw) / v) @ z
            if abs(v - before).max() < 1e-10:
                break
        # A load that is caught at its step never settles. It must keep the limits on both sides.
        assert abs(v - before).max() < (1e-2 if self.stepped else 1e-10)
        return abs(v)

    def excess(self, kw):
        v = self.voltages(kw)
        return np.maximum(v - self.vmax, VMIN - v).max(axis=1)


@pytest.mark.parametrize("seed", range(16))
def test_every_output_below_a_hosting_capacity_is_safe(seed, monkeypatch):
    monkeypatch.setattr(capacity, "ceiling", lambda *_: Ceiling())  # slow, and tested elsewhere
    feeder, random = Feeder.random(seed), np.random.default_rng(seed)
    bus, max_kw = 1 if seed % 4 == 1 else len(feeder.parent), 10 ** random.uniform(5, 8)
    plant = np.repeat(np.arange(1, len(feeder.parent) + 1) == bus, feeder.phases) / feeder.phases
    if bus == 1:  # the stretch over the limit is so short that a stride can pass it
        outputs = np.linspace(0, 400 * KV**2 / abs(feeder.ohms[0, 0, 0]), 50)
        feeder.vmax = max(feeder.voltages(np.outer(outputs, plant)).max() - 1e-4, 1.001)
    limits = {"vmin": VMIN, "vmax": float(feeder.vmax), "max_kw": max_kw}
    row = opf.hosting_capacity(feeder.network(), str(bus), workers=1, **limits).iloc[0]
    excess = feeder.excess(np.outer(np.linspace(0, row.hosting_kw, 1000), plant))
    assert excess.max() <= 1e-6
    if row.limit != "voltage collapse":
        assert excess[-1] > (-3e-3 if feeder.stepped else -1e-5)  # safe does not mean small


@pytest.mark.parametrize("seed", [*range(10), 22])  # at 22, the search for corners misses the worst
def test_every_mix_within_an_envelope_is_safe(seed):
    feeder, random = Feeder.random(seed), np.random.default_rng(seed)
    found = opf.envelopes(feeder.network(), vmin=VMIN, vmax=feeder.vmax)
    kw, nodes = found.rows.export_kw.to_numpy(), len(feeder.parent) * feeder.phases
    at_nodes = kw[:, None] * np.eye(nodes)[feeder.node]
    mixes = random.beta(0.3, 0.3, (300, len(kw)))
    for spread in (0.5, 0.3, 0.1, 0.1, 0.03):  # breed the worst mixes
        worst = mixes[np.argsort(-feeder.excess(mixes @ at_nodes))[:10]]
        mixes = np.vstack([worst, random.normal(worst.repeat(30, axis=0), spread).clip(0, 1)])
    assert feeder.excess(mixes @ at_nodes).max() <= 1e-8
    assert math.isinf(found.upper_bound_kw) or found.total_kw > 0.3 * found.upper_bound_kw


@pytest.mark.parametrize(("seed", "direction"), [(0, "import"), (3, "both"), (4, "both")])
def test_every_mix_of_import_and_export_is_safe(seed, direction):
    feeder, random = Feeder.random(seed), np.random.default_rng(seed)
    found = opf.envelopes(feeder.network(), vmin=VMIN, vmax=feeder.vmax, direction=direction)
    least, most = -found.rows.import_kw.to_numpy(), found.rows.export_kw.to_numpy()
    assert (least < 0).all() and (most > 0).all() == (direction == "both")
    assert (most - least).sum() == pytest.approx(found.total_kw)
    at_nodes = np.eye(len(feeder.parent) * feeder.phases)[feeder.node]
    corners = np.array(list(itertools.product((0, 1), repeat=len(most))))
    kw = (least + (most - least) * np.vstack([corners, random.random((200, len(most)))])) @ at_nodes
    assert feeder.excess(kw).max() <= 1e-8
    assert feeder.excess(1.001 * found.upper_bound_kw / found.total_kw * kw).max() > 0


def test_the_worst_mix_on_an_inductive_trunk_is_no_corner():
    ohms = np.array([2 + 8.5j, 0.3 + 0.3j, 5 + 2j, 0.1 + 3j])[:, None, None]
    feeder = Feeder(
        [0, 1, 1, 1], ohms, np.array([1, 2, *[3] * 6]), np.full(8, 90 + 0j), False, 1.05
    )
    found = opf.envelopes(feeder.network(), vmin=VMIN, vmax=1.05)
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, 21)] * 3), axis=-1).reshape(-1, 3)
    kw = np.pad(shares * [1, 1, 6] / 8, [(0, 0), (1, 0)]) * found.total_kw
    assert feeder.excess(kw).max() <= 0 < feeder.excess(1.1 * kw).max()
    assert 0 < shares[feeder.excess(kw).argmax(), 2] < 1
