"""The relaxations of direct-current networks (Chapter 7). Their blocks are real, with W ≥ 0."""

from functools import partial

from opfrelax.lifting.bus_injection import lift_voltages
from opfrelax.lifting.cover import by_links
from opfrelax.problem.linear_distflow import why_no_linear_model
from opfrelax.relaxations import sdp
from opfrelax.relaxations.formulation import Formulation

_by_line = partial(lift_voltages, cover=by_links)  # v and W (7.6)
_in_flows = partial(_by_line, how="flows")  # v, P and ℓ (§7.6.1)
_direct = partial(Formulation, direct_current=True)

SOCP = _direct("dc-socp", (), _by_line, partial(_by_line, how="plain"))
STABLE_SOCP = _direct("dc-stable-socp", (), _in_flows)
SOCP_M = _direct("dc-socp-m", (why_no_linear_model,), _in_flows, modified=True)
SDP = _direct("dc-sdp", (sdp.small,), sdp.lift, partial(sdp.lift, how="plain"))
