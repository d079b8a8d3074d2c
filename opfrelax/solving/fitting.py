"""Checks that the method which a user names fits the network."""

from collections.abc import Callable

from opfrelax.circuit.ports import Ports
from opfrelax.errors import InputError, one_of
from opfrelax.network.model import Network
from opfrelax.relaxations.formulation import radial
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.solving.portfolio.methods import OWN_METHODS

METHODS = (*OWN_METHODS, *FORMULATIONS)


def fitted(net: Network, method: str, prepare: Callable[[Network], Ports]) -> tuple[Ports, bool]:
    """Return the ports that the method works on, and whether it solves OPF-m."""
    one_of("method", method, METHODS)
    formulation = FORMULATIONS.get(method)
    if formulation and formulation.direct_current:
        if net.kind == "multiphase":
            fits = relaxation_for(prepare(net))
            raise InputError(f"method {method} does not fit a multiphase network. Use {fits}")
        from opfrelax.transforms import to_dc  # loads networkx

        net = to_dc(net)
    ports = prepare(net)
    if obstacle := formulation.obstacle(ports) if formulation else radial(ports):
        raise InputError(f"method {method} does not fit: {obstacle}. Use {relaxation_for(ports)}")
    return ports, bool(formulation and formulation.modified)
