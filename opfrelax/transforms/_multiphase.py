"""The multiphase model of §4.5."""

from opfrelax.io.files import Case
from opfrelax.network.model import Network
from opfrelax.transforms._loads import constant_power
from opfrelax.transforms._regulators import fix_regulators
from opfrelax.transforms._sources import ideal_source
from opfrelax.transforms._switches import merge_switches
from opfrelax.transforms._transformers import transformers_to_lines


def simplify(net: Case) -> Network:
    """The network as §4.5 models it: lines, constant-power wye loads, and an ideal source.

    Switches are merged, and each regulator's output is at the source's voltage.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.simplify(opf.read("ieee13"))
    """
    net = transformers_to_lines(merge_switches(ideal_source(net)))
    # Loads can be wye only once delta regulators have gone, and the taps depend on the loads.
    unit_taps = fix_regulators(net, 1.0).replace(notes=net.notes)
    return fix_regulators(constant_power(unit_taps))
