"""Whatever takes a network takes its name or path too."""

import pytest
from networks import two_bus

import opfrelax as opf

CALLS = {
    "solve": lambda net: opf.solve(net).objective,
    "certify": lambda net: opf.certify(net, samples=1).network,
    "power_flow": lambda net: opf.power_flow(net).loss_kw,
    "verify": lambda net: opf.verify(net, {}).objective,
    "build": lambda net: opf.build(net).solve().objective,
    "per_unit": lambda net: repr(opf.per_unit(net)),
    "run_agents": lambda net: opf.run_agents(net).loss_kw,
    **{name: getattr(opf.transforms, name) for name in opf.transforms.__all__},
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_path_gives_what_its_network_does(call, tmp_path):
    opf.write(two_bus(), path := tmp_path / "feeder.json")
    assert call(path) == call(two_bus())
    with pytest.raises(opf.InputError, match="nowhere: no such file"):
        call("nowhere")


def test_a_bundled_name(tmp_path):
    opf.write("sce47", path := tmp_path / "feeder.json")
    assert opf.read(path) == opf.read("sce47")
