"""Reads pandapower nets, live or saved, and writes set-points back.

Reading needs only the net's tables, so it never imports pandapower.
"""

from opfrelax.io.pandapower.mapping import to_network
from opfrelax.io.pandapower.net import Net, is_net
from opfrelax.io.pandapower.saved import saved_net
from opfrelax.io.pandapower.setpoints import to_pandapower

__all__ = ["Net", "is_net", "saved_net", "to_network", "to_pandapower"]
