"""What users can rely on, as lists of facts by subject. To freeze a release, run

PYTHONPATH=<its checkout> python tests/public_surface.py > tests/fixtures/release_<commit>.json
"""

import dataclasses
import inspect
import json
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import pandas as pd
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main

RUNS = [
    "cases",
    "powerflow ieee13 --out {out}",
    "powerflow sce56 --method linear",
    "solve sce56 --out {out}",
    "solve sce56 --vmin 0.999 --vmax 1.001",
    "solve ieee13 --loads constant-power",
    "solve {tapped} --discrete taps",
    "certify sce56 --samples 2",
    "certify sce56 --dc --samples 2",
    "certify ieee13 --no-solve --samples 2",
    "schedule --example --out {out}",
    "schedule {requests} --base-load {base} --network sce56 --batteries {batteries} --out {out}",
    "study sce56 --scenarios {scenarios} --setpoints --workers 1 --out {out}",
    "study sce56 --load-scale 1 --solar-scale 1 --workers 1",
    "study sce56 --hosting-capacity --bus 3 --max-kw 100 --workers 1",
    "solve ieee13-solar --objective curtailment --out {out}",
    "solve {tapped} --discrete switches",
    "envelopes {tapped} --workers 1 --out {out}",
    "envelopes {tapped} --scenarios {loads} --workers 1",
]
TABLES = {
    "requests": "id,arrival,departure,energy_kwh,max_kw,bus\n"
    "van,2025-03-01 00:00,2025-03-01 02:00,30,20,3",
    "base": "time,kw\n2025-03-01 00:00,2000\n2025-03-01 01:00,1500",
    "batteries": "name,kw,kwh,bus\nstore,10,20,3",
    "scenarios": "time,load,solar\n2025-03-01 00:00,0.5,1\n2025-03-01 01:00,0.6,0.5",
    "loads": "time,load\n2025-03-01 00:00,0.5\n2025-03-01 01:00,0.6",
}
KEYED_BY_DATA = (".rates", ".counts")


def public(names):
    return [name for name in names if not name.startswith("_")]


def shown(default):
    """A dataclass is shown by what differs from its own defaults, so that it may gain fields."""
    if not dataclasses.is_dataclass(default):
        return repr(default)
    given = [f.name for f in dataclasses.fields(default) if getattr(default, f.name) != f.default]
    return f"{type(default).__name__}({','.join(f'{n}={getattr(default, n)!r}' for n in given)})"


def arguments(function):
    """A positional argument has its place before it, and "/" if it cannot be named."""
    facts, required = [], []
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name.startswith("_"):
            continue
        mark = {
            p.POSITIONAL_ONLY: f"{place}/",
            p.POSITIONAL_OR_KEYWORD: f"{place}:",
            p.VAR_POSITIONAL: f"{place}*",
            p.KEYWORD_ONLY: "",
            p.VAR_KEYWORD: "**",
        }[p.kind]
        facts.append(mark + p.name + ("" if p.default is p.empty else f"={shown(p.default)}"))
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            required.append(p.name)
    return [*facts, f"requires({','.join(required)})"]  # so a new required argument is a change


def describe(name, thing):
    if inspect.ismodule(thing):
        yield f"{name} names", sorted(thing.__all__)
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing):
        yield from describe_class(name, thing)
    else:
        yield f"{name}()", arguments(thing)


def describe_class(name, kind):
    bases = [
        b.__name__
        for b in kind.__mro__[1:-1]
        if b.__name__ in opf.__all__ or b.__module__ == "builtins"
    ]
    yield f"{name} bases", bases
    if inspect.isfunction(kind.__init__):
        yield f"{name}()", arguments(kind)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    yield f"{name} fields", public(fields)
    attributes = []
    for member in public(dir(kind)):
        value = getattr(kind, member)
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield f"{name}.{member}()", arguments(value)
        elif member not in fields and not hasattr(Exception, member):
            attributes += [member, *[f"{member}="] * bool(getattr(value, "fset", None))]
    yield f"{name} attributes", attributes + ["_repr_html_"] * hasattr(kind, "_repr_html_")


def describe_command(name, command):
    yield f"{name} requires", [",".join(p.name for p in command.params if p.required)]
    positional = [p for p in command.params if isinstance(p, click.Argument)]
    for p in command.params:
        info = p.to_info_dict()
        facts = [info["type"]["param_type"], f"default={info['default']!r}", f"nargs={p.nargs}"]
        facts += [key for key in ("is_flag", "multiple") if info.get(key)]
        facts += [*p.secondary_opts, *sorted(info["type"].get("choices", ()))]
        for flag in [f"argument {positional.index(p)}"] if p in positional else p.opts:
            yield f"{name} {flag}", facts
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from describe_command(f"{name} {word}", subcommand)


def json_keys(value, path=""):
    """Pairs of an object's path and one of its keys."""
    if isinstance(value, list):
        for item in value:
            yield from json_keys(item, f"{path}[]")
    elif isinstance(value, dict) and not path.endswith(KEYED_BY_DATA):
        for key, item in value.items():
            yield path, key
            yield from json_keys(item, f"{path}.{key}")


def describe_json(name, values):
    found = {}
    for value in values:
        for path, key in json_keys(value):
            found.setdefault(f"{name}{path}", set()).add(key)
    return [(subject, sorted(keys)) for subject, keys in found.items()]


def tapped_feeder():
    return opf.Network(
        buses=[opf.Bus(name, kv=12.0) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[
            opf.Regulator("regulator", "a", "b", taps=1.0, tap_range=(0.95, 1.05, 4)),
            opf.Line("line", "b", "c", 1 + 2j),
        ],
        loads=[opf.Load("load", "c", kw=500, kvar=100)],
    )


def describe_runs(folder):
    files = {name: folder / f"{name}.csv" for name in TABLES}
    for name, text in TABLES.items():
        files[name].write_text(text)
    opf.write(tapped_feeder(), tapped := folder / "tapped.json")
    printed = {}
    for number, line in enumerate(RUNS):
        out = folder / str(number)
        words = [word.format(out=out, tapped=tapped, **files) for word in line.split()]
        run = CliRunner().invoke(main, [*words, "--json"], catch_exceptions=False)
        assert run.exit_code in (0, 1), run.output
        command = words[0] + " --hosting-capacity" * ("--hosting-capacity" in words)
        printed.setdefault(command, []).append(json.loads(run.stdout))
        for table in sorted(out.glob("*.csv")):
            header = table.read_text(encoding="utf-8").splitlines()[0]
            yield (
                f"{command}{' --network' * ('--network' in words)} --out {table.name}",
                header.split(","),
            )
    for command, values in printed.items():
        yield from describe_json(f"{command} --json ", values)


def describe_objects(folder):
    net = opf.read("sce56")
    model, certificate = opf.build(net), opf.certify(net, samples=2)
    objects = [
        model,
        model.solve(),
        model.branch_matrices(net.branches[0].name),
        certificate,
        certificate.theorems[0],
        opf.power_flow(net),
        opf.run_agents(net),
        opf.schedule(folder / "requests.csv", folder / "base.csv"),
        opf.Controller(folder / "base.csv"),
        opf.envelopes(tapped_feeder(), workers=1),
        opf.per_unit(net),
        opf.verify(net, opf.solve(net).devices),
    ]
    try:
        net.replace(sources=[])
    except opf.ValidationError as error:
        objects += [error, error.faults[0]]
    for thing in objects:
        name = f"a {type(thing).__name__}"
        members = [m for m in public(dir(thing)) if not hasattr(Exception, m)]
        yield f"{name} has", members
        if hasattr(thing, "to_dict"):
            yield from describe_json(f"{name}.to_dict()", [thing.to_dict()])
        for member in members:
            if dataclasses.is_dataclass(thing) and isinstance(
                table := getattr(thing, member), pd.DataFrame
            ):
                yield f"{name}.{member} columns", [*filter(None, table.index.names), *table.columns]


def surface():
    with TemporaryDirectory() as folder:
        subjects = [
            *describe("opf", opf),
            *describe_command("opfrelax", main),
            *describe_runs(Path(folder)),
            *describe_objects(Path(folder)),
        ]
    return {subject.strip(): facts for subject, facts in subjects if facts}


if __name__ == "__main__":
    lines = (f"{json.dumps(subject)}: {json.dumps(facts)}" for subject, facts in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
