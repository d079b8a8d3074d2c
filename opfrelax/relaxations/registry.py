"""Every formulation, by name, and the one that suits a network."""

from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import bus_links
from opfrelax.relaxations import bfm_sdp, bim_sdp, dc, qc, qc_classic, sdp, socp, socp_m
from opfrelax.relaxations.formulation import radial

MOST_SDP_BUSES, MOST_SDP_LOOPS = 600, 100  # past both, a mesh gets the SOC relaxation by default

FORMULATIONS = {
    formulation.name: formulation
    for formulation in (
        socp.FORMULATION,
        qc.FORMULATION,
        qc_classic.FORMULATION,
        bfm_sdp.FORMULATION,
        bim_sdp.FORMULATION,
        sdp.FORMULATION,
        socp_m.FORMULATION,
        dc.STABLE_SOCP,
        dc.SOCP,
        dc.SDP,
        dc.SOCP_M,
    )
}


def relaxation_for(ports: Ports) -> str:
    """The relaxation that suits a network best."""
    net = ports.circuit.net
    if net.kind == "dc":
        return "dc-stable-socp"
    if radial(ports) is None:
        return "bfm-sdp" if net.kind == "multiphase" else "socp"
    loops = len(bus_links(ports.circuit)) - len(net.buses)
    heavy = len(net.buses) > MOST_SDP_BUSES and loops > MOST_SDP_LOOPS
    return "socp" if net.kind == "single-phase" and heavy else "bim-sdp"
