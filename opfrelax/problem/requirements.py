"""What the user requires of the set-points, beyond the limits that the network states."""

from dataclasses import dataclass
from numbers import Real

from opfrelax.errors import InputError


@dataclass(frozen=True)
class Requirements:
    ganged: bool = False  # the phases of one device move together
    ratings: bool = False  # the branches' ratings are limits
    max_unbalance: float | None = None  # negative over positive sequence voltage, in percent

    def __post_init__(self) -> None:
        for name in ("ganged", "ratings"):
            if (value := getattr(self, name)) not in (True, False):
                raise InputError(f"{name} must be True or False, not {value!r}")
        percent = self.max_unbalance
        if percent is not None and (
            isinstance(percent, bool) or not (isinstance(percent, Real) and 0 < percent < 100)
        ):
            raise InputError(f"max_unbalance must be a percentage above 0, not {percent!r}")


NO_REQUIREMENTS = Requirements()
