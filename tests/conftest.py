import signal

import pytest
from hypothesis import HealthCheck, settings

import opfrelax.studies.settings.api  # noqa: F401  # first, as its signature copies the real default
from opfrelax.search import clock
from opfrelax.solving.remedies import unexplained

clock.DEFAULT_BUDGET = 600.0  # so that no verdict depends on how busy the machine is

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# A run that a shell started in the background ignores Ctrl-C, which some tests press.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def no_remedies():
    """For a test of an infeasible verdict, whose explanation would take most of its time."""
    with unexplained():
        yield
