"""What a scenario's factors do to a network."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.network.devices import Connected
from opfrelax.network.model import Network
from opfrelax.network.solar import Plant, in_the_sun, is_solar


class Scaling:
    """`columns` are "load", "solar", "load:NAME" and "solar:NAME". Factors that meet multiply."""

    def __init__(self, net: Network, columns: Sequence[str]) -> None:
        self.net = net
        plants = [k for k, part in enumerate(net.devices) if is_solar(part)]
        reached = {"load": list(range(len(net.loads))), "solar": plants}
        for k, load in enumerate(net.loads):
            reached.setdefault(_alias("load", load), [k])
        suns = [(k, d) for k, d in enumerate(net.devices) if isinstance(d, Plant)]
        for k, device in suns:
            reached.setdefault(_alias("solar", device), [k])
        reached |= {f"load:{load.name}": [k] for k, load in enumerate(net.loads)}
        reached |= {f"solar:{device.name}": [k] for k, device in suns}
        self.reached = {
            column: reached.get(column) or reached.get(column.casefold(), []) for column in columns
        }

    def loads(self, factors: Array) -> Array:
        """Loads × scenarios, from scenarios × columns."""
        return self._spread("load", len(self.net.loads), factors)

    def devices(self, factors: Array) -> Array:
        return self._spread("solar", len(self.net.devices), factors)

    def _spread(self, kind: str, count: int, factors: Array) -> Array:
        total = np.ones((count, len(factors)))
        for (column, parts), values in zip(self.reached.items(), factors.T, strict=True):
            if column.startswith(kind):
                total[parts] *= values
        return total

    def network(self, factors: Array) -> Network:
        """The network in one scenario."""
        net, row = self.net, factors[None]
        loads = zip(net.loads, self.loads(row)[:, 0].tolist(), strict=True)
        devices = zip(net.devices, self.devices(row)[:, 0].tolist(), strict=True)
        return net.replace(
            loads=[replace(load, kw=load.kw * f, kvar=load.kvar * f) for load, f in loads],
            devices=[in_the_sun(device, f) for device, f in devices],
        )


def _alias(kind: str, part: Connected) -> str:
    """OpenDSS's "Load.S1a" is read as "load.s1a", and people call it S1a."""
    return f"{kind}:{part.name.casefold().split('.', 1)[-1]}"
