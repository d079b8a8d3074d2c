"""Loads and capacitors at constant power."""

from collections import defaultdict
from dataclasses import replace

from opfrelax._words import counted
from opfrelax.circuit.nodes import GROUND
from opfrelax.circuit.ports import Ports
from opfrelax.io.files import Case, as_network
from opfrelax.network.devices import Capacitor, Load
from opfrelax.network.load_model import CONSTANT_POWER
from opfrelax.network.model import Network
from opfrelax.powerflow.run import prepare
from opfrelax.transforms._common import noted


def constant_power(net: Case) -> Network:
    """The network that `loads="constant-power"` solves.

    Loads draw their nameplate power, and a capacitor gives up to its own, at any voltage. On a
    grounded system a delta load becomes one wye load a phase, named `name@phase`.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.constant_power(opf.read("ieee13"))
    """
    net = as_network(net)
    ports = prepare(net, "constant-power")
    shares, loads = _wye_shares(ports), []
    for k, load in enumerate(net.loads):
        loads += [
            Load(f"{load.name}@{node}", load.bus, kva.real, kva.imag, phases=(node,))
            for node, kva in shares.get(k, {}).items()
        ] or [replace(load, model=CONSTANT_POWER)]
    to_ground = set(ports.owner[ports.devices][ports.minus[ports.devices] == GROUND].tolist())
    devices = list(net.devices)
    for k, device in enumerate(devices):
        if isinstance(device, Capacitor):
            device = replace(device, constant_kvar=True)
            if k in to_ground and device.connection == "delta":
                device = replace(device, connection="wye", neutral=0, kv=None)
            devices[k] = device
    deltas = counted(len(shares), "delta load")
    note = f"Loads and capacitors are of constant power; {deltas} became wye."
    return noted(net, note, loads=loads, devices=devices)


def _wye_shares(ports: Ports) -> dict[int, dict[int, complex]]:
    """kVA by node, for each delta load whose elements were all moved to ground."""
    circuit, own = ports.circuit, ports.loads
    unmoved = set(ports.owner[own][ports.minus[own] != GROUND].tolist())
    shares: dict[int, dict[int, complex]] = defaultdict(lambda: defaultdict(complex))
    for k, node, kva in zip(
        ports.owner[own].tolist(),
        circuit.nodes.number[ports.plus[own]].tolist(),
        (ports.laws.nominal * circuit.kva).tolist(),
        strict=True,
    ):
        if circuit.net.loads[k].connection == "delta" and k not in unmoved:
            shares[k][node] += kva
    return shares
