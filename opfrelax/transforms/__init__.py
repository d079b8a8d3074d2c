"""The thesis's simplifications of a network. Each gives a new network, with a note on what changed.

`simplify` is all of §4.5, `to_single_phase` is §6.5.1, and `to_dc` is §7.7. The others are steps.
"""

from opfrelax.transforms._direct_current import to_dc
from opfrelax.transforms._loads import constant_power
from opfrelax.transforms._multiphase import simplify
from opfrelax.transforms._premises import drop_flow_limits, nominal_taps, shunts_to_loads
from opfrelax.transforms._regulators import fix_regulators
from opfrelax.transforms._single_phase import to_single_phase
from opfrelax.transforms._sources import ideal_source
from opfrelax.transforms._switches import merge_switches
from opfrelax.transforms._transformers import transformers_to_lines

__all__ = [
    "constant_power",
    "drop_flow_limits",
    "fix_regulators",
    "ideal_source",
    "merge_switches",
    "nominal_taps",
    "shunts_to_loads",
    "simplify",
    "to_dc",
    "to_single_phase",
    "transformers_to_lines",
]
