"""What a study assumes or leaves out, whatever the row."""

from collections.abc import Iterator
from contextlib import suppress

from opfrelax._words import listed, objective_label
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.powerflow import tables
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.problem.network_limits import DEFAULT_VMAX, DEFAULT_VMIN
from opfrelax.problem.objectives import default_goal
from opfrelax.solving.methods import notes_on
from opfrelax.studies.envelopes.exports import Customers
from opfrelax.studies.plan import StudyPlan
from opfrelax.studies.safety.resting import ASSUMPTION
from opfrelax.studies.scaling import Scaling
from opfrelax.studies.scenarios import Scenarios


def study_notes(plan: StudyPlan) -> tuple[str, ...]:
    """The study's notes. Among several networks, each starts with those that it is about."""
    loads, columns = plan.options.get("loads", "as-given"), plan.scenarios.columns
    about: dict[str, list[str]] = {}
    nowhere = set(columns)
    for member in plan.members:
        if member.net is not None:
            idle = [c for c, parts in Scaling(member.net, columns).reached.items() if not parts]
            idle = [column for column in idle if column != "hour"]
            nowhere.intersection_update(idle)
            for note in dict.fromkeys(
                [*_network_notes(member.net, loads), *_idle_factor_notes(idle)]
            ):
                about.setdefault(note, []).append(member.label)
    refuse_idle(nowhere, plan.scenarios)
    several = len(plan.members) > 1
    own = [f"{listed(labels)}: {note}" if several else note for note, labels in about.items()]
    every_state = plan.options.get("firm") or any(
        isinstance(site, Customers) for site in plan.members[0].sites
    )
    assumed = [ASSUMPTION] * bool(every_state and plan.options.get("controls") == "local")
    return (*notes_on(loads), *plan.scenarios.notes, *own, *assumed)


def controls_in_words(plan: StudyPlan) -> str:
    """What becomes of the networks' own controls, if they have any."""
    if not any(member.net and member.net.controls for member in plan.members):
        return ""
    if plan.options.get("controls") != "local":
        released = plan.hosting and "direction" not in plan.options
        remedy = "hosting" if released else 'controls="local" (--controls local)'
        return f"The network's own controls are held as found; {remedy} lets them act."
    if not any(map(plan.settles, plan.members)):
        return "The network's own controls act."
    if plan.scenarios.series_length:
        return "The network's own controls act, and each row starts where the last one left them."
    return "The network's own controls act. With no column of time, each row starts as found."


def objective_in_words(plan: StudyPlan) -> str:
    """What the column `objective` holds. By default that can differ from network to network."""
    asked, fairness = plan.options.get("objective"), plan.options.get("fairness")
    nets = [member.net for member in plan.members if member.net]
    own = {asked or default_goal(net) for net in nets}
    return " or ".join(objective_label(each, fairness) for each in sorted(own))


def limits_in_words(plan: StudyPlan) -> str:
    """The limits that the rows are held to."""
    options, nets = plan.options, [member.net for member in plan.members if member.net]
    edges = []
    for name, default in (("vmin", DEFAULT_VMIN), ("vmax", DEFAULT_VMAX)):
        stated = {getattr(bus, name) for net in nets for bus in net.buses}
        own = {options[name]} if name in options else {default if v is None else v for v in stated}
        span = f"each bus's own ({min(own):g} to {max(own):g} pu)"
        edges.append(f"{min(own):g} pu" if len(own) == 1 else span)
    limits = [f"voltage from {edges[0]} to {edges[1]}"]
    if "max_unbalance" in options:
        limits.append(f"unbalance up to {options['max_unbalance']:g}%")
    limits += ["the branches' ratings"] * ("ratings" in options)
    limits += ["any limits that the network states on flows and sources"]
    unrated = " Ratings are not limits." * ("ratings" not in options)
    return f"The limits are {listed(limits)}.{unrated}"


def _network_notes(net: Network, loads: Loads) -> Iterator[str]:
    yield from net.notes
    with suppress(InputError):  # its rows will fail, and say why
        yield from tables.notes(prepare(net, loads))


def _idle_factor_notes(columns: list[str]) -> list[str]:
    if len(columns) > 1:
        return [f"The factors {listed([repr(column) for column in columns], 20)} scale nothing."]
    return [f"The factor {_scales_nothing(column)}." for column in columns]


def _scales_nothing(column: str) -> str:
    kind, _, name = column.partition(":")
    plant = "inverter or generator" if name else "inverter"
    part = f"load, {plant}" if kind in ("kw", "kvar") else "load" if "load" in kind else plant
    rest = f" named {name!r}" * bool(name)
    if column == "solar_size":
        rest = " or solar generator"
    elif column == "solar":
        rest = " or solar generator; to scale another generator, name it as solar:NAME"
    return f"{column!r} scales nothing, as there is no {part}{rest}"


def refuse_idle(idle_everywhere: set[str], scenarios: Scenarios) -> None:
    """Refuse a factor that scales nothing, but for a table's sun on a feeder without solar."""
    if mistakes := idle_everywhere - ({"solar"} & set(scenarios.in_table)):
        raise InputError(f"{scenarios.where}: the factor {_scales_nothing(min(mistakes))}")
