"""Pictures of results.

Each function draws on the Axes that it is given, or on a new figure, and returns the Axes. None
touches pyplot: pass `plt.gca()` for a window, or save with `ax.figure.savefig(path)`.
"""

from opfrelax.plot._exactness import exactness
from opfrelax.plot._feeder import feeder
from opfrelax.plot._hosting import hosting
from opfrelax.plot._series import convergence, load_profile
from opfrelax.plot._voltage import voltage_profile

__all__ = ["convergence", "exactness", "feeder", "hosting", "load_profile", "voltage_profile"]
