"""What was released stays: anything may be added, and nothing removed, changed or reordered."""

import json
from pathlib import Path

import click
import pytest
from public_surface import arguments, describe_command, describe_json, surface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("release_*.json"))


def as_released(facts, now):
    """A positional argument that was required may have gained a default."""
    optional = {fact.partition("=")[0] for fact in now if fact[:1].isdigit()} & set(facts)
    now = [name if (name := fact.partition("=")[0]) in optional else fact for fact in now]
    was, required = (
        {name for fact in own if fact.startswith("requires(") for name in fact[9:-1].split(",")}
        for own in (facts, now)
    )
    if required - {""} <= was:
        now = [fact for fact in now if not fact.startswith("requires(")]
        now += [fact for fact in facts if fact.startswith("requires(")]
    return now


def breaks(released, present):
    found = []
    for subject, facts in released.items():
        now = as_released(facts, present.get(subject, []))
        if lost := [fact for fact in facts if fact not in now]:
            found.append(f"{subject}: {lost} is not among {now}")
        elif [fact for fact in now if fact in facts] != facts:
            found.append(f"{subject}: the order {facts} became {now}")
    return found


def test_every_release_keeps_working():
    present = surface()
    assert len(RELEASES) >= 2
    found = [line for path in RELEASES for line in breaks(json.loads(path.read_text()), present)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, new=0, *, c=2, newer=0, d=3: 0, False),
        (lambda a=0, b=1, *, c=2, d=3: 0, False),
        (lambda a, b, *, c=2, d=3: 0, True),
        (lambda a, *, c=2, d=3: 0, True),
        (lambda a, b=2, *, c=2, d=3: 0, True),
        (lambda a, new=0, b=1, *, c=2, d=3: 0, True),
        (lambda a, *, b=1, c=2, d=3: 0, True),
        (lambda a, /, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a, b=1, *, c=2, d=3, new: 0, True),
    ],
)
def test_only_optional_arguments_may_be_added(function, broken):
    released = {"f": arguments(lambda a, b=1, *, c=2, d=3: 0)}
    assert bool(breaks(released, {"f": arguments(function)})) == broken


def test_a_changed_flag_is_a_break():
    def command(flag="--aim", choices="ab", default="a"):
        option = click.Option([flag], type=click.Choice(list(choices)), default=default)
        return dict(describe_command("run", click.Command("run", params=[option])))

    assert not breaks(command(), command(choices="abc"))
    for changed in (command(flag="--goal"), command(choices="a"), command(default="b")):
        assert breaks(command(), changed)


def test_a_lost_json_key_is_a_break():
    def keys(**row):
        return dict(describe_json("run", [{"rows": [row]}]))

    assert not breaks(keys(kw=1), keys(kw=2, kvar=0))
    assert breaks(keys(kw=1), keys(p=1))
