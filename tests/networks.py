"""Small networks for tests: fixed ones with closed forms, and seeded random ones."""

import numpy as np

import opfrelax as opf


def two_bus(z=2 + 4j, kw=1000.0, kvar=500.0, devices=(), **line):
    """10 kV, so 100 Ω and 1000 kW are 1 pu."""
    return opf.Network(
        buses=[opf.Bus("a", 10), opf.Bus("b", 10)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", z, **line)],
        loads=[opf.Load("load", "b", kw, kvar)],
        devices=devices,
    )


def random_radial(seed, buses=8, solar_kw=300.0):
    """Single-phase, with constant-power loads and one of each kind of device."""
    random = np.random.default_rng(seed)
    names = [str(k) for k in range(buses)]

    def anywhere():
        return names[random.integers(1, buses)]

    return opf.Network(
        buses=[opf.Bus(name, 10) for name in names],
        sources=[opf.Source("grid", "0")],
        branches=[
            opf.Line(
                f"line{k}",
                names[random.integers(k)],
                names[k],
                complex(*random.uniform(0.3, 1.5, 2)),
            )
            for k in range(1, buses)
        ],
        loads=[opf.Load(f"load{n}", n, *random.uniform([30, 10], [250, 120])) for n in names[1:]],
        devices=[
            opf.Capacitor("cap", anywhere(), random.uniform(50, 300), constant_kvar=True),
            opf.Inverter("pv", anywhere(), 1.1 * solar_kw, solar_kw, curtailable=True),
            opf.FlexibleLoad("flex", anywhere(), 20, 100, power_factor=0.9),
            opf.Generator("gen", anywhere(), kw_max=80, kvar_min=-40, kvar_max=40),
        ],
    )


def random_multiphase(seed, buses=6, models=(opf.LoadModel(),), delta=False):  # noqa: B008
    """Unbalanced, with mutual coupling, charging, and laterals that drop phases."""
    random = np.random.default_rng(seed)
    phases, lines, loads = [(1, 2, 3)], [], []
    for k in range(1, buses):
        parent = int(random.integers(k))
        own = phases[parent]
        if k > 2 and len(own) > 1 and random.random() < 0.4:
            own = tuple(sorted(random.choice(own, len(own) - 1, replace=False).tolist()))
        phases.append(own)
        eye = np.eye(len(own))
        z = random.uniform(0.3, 1) * ((0.2 + 0.55j) * eye + (0.15 + 0.45j))
        lines.append(opf.Line(f"line{k}", parent, k, z, y_siemens=6e-6j * eye - 1e-6j))
        for phase in own:
            across = delta and len(own) > 1 and random.random() < 0.5
            ends = (phase, own[own.index(phase) - 1]) if across else (phase,)
            loads.append(
                opf.Load(
                    f"load{k}.{phase}",
                    k,
                    *random.uniform([20, 5], [90, 50]),
                    phases=ends,
                    connection="delta" if across else "wye",
                    model=models[random.integers(len(models))],
                )
            )
    return opf.Network(
        buses=[opf.Bus(k, 4.16, phases=own) for k, own in enumerate(phases)],
        sources=[opf.Source("grid", "0", vm_pu=1.03)],
        branches=lines,
        loads=loads,
        devices=[
            opf.Capacitor("cap", int(random.integers(1, buses)), 150),
            opf.Inverter("pv", int(random.integers(1, buses)), 120, 90, curtailable=True),
        ],
    )
