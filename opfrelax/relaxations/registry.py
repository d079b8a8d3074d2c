"""Every formulation, by name."""

from opfrelax.relaxations import bfm_sdp, bim_sdp, dc, qc, sdp, socp, socp_m

FORMULATIONS = {
    formulation.name: formulation
    for formulation in (
        socp.FORMULATION,
        qc.FORMULATION,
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
