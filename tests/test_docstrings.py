"""Each public function and component describes its arguments and defaults, with a true example."""

import doctest
import inspect
import re

import pytest

import opfrelax as opf

FUNCTIONS = [
    function
    for module in (opf, opf.plot, opf.transforms, opf.uncertainty)
    for name in dir(module)
    if name[0] != "_"
    and inspect.isfunction(function := getattr(module, name))
    and (name in getattr(module, "__all__", ()) or function.__module__ == module.__name__)
]
COMPONENTS = [
    kind
    for name in opf.__all__
    if ".network." in getattr(kind := getattr(opf, name), "__module__", "")
]
each = pytest.mark.parametrize(
    "function", [*FUNCTIONS, *COMPONENTS, opf.Controller], ids=lambda f: f.__name__
)


@each
def test_every_argument_is_described_with_its_default(function):
    section = inspect.getdoc(function).partition("Args:\n")[2].partition("\n\n")[0]
    described = dict(re.findall(r"^    \**(\w+): (.*(?:\n {8}.*)*)", section, re.M))
    parameters = inspect.signature(function).parameters
    assert list(described) == list(parameters)
    for name, parameter in parameters.items():
        default, stated = parameter.default, described[name].partition("Default:")[2].strip()
        assert bool(stated) == (default is not parameter.empty), name
        if isinstance(default, bool | str):
            assert str(default) in stated, name
        elif isinstance(default, int | float):
            assert float(stated.removesuffix(".")) == default, name


@each
def test_the_example_gives_what_it_shows(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    assert len(example.examples) > 1
    assert doctest.DocTestRunner().run(example).failed == 0
