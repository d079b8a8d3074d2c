"""Draws docs/images/ieee13-solar.png. Run it from the root of a clone."""

from matplotlib.figure import Figure

import opfrelax as opf

net = opf.read("ieee13-solar")
before, after = opf.power_flow(net), opf.solve(net, objective="curtailment")
titles = "As found: over the limit in dark red", f"After curtailing {after.curtailed_kw:.0f} kW"
figure = Figure(figsize=(11, 5), layout="constrained")
for ax, point, title in zip(figure.subplots(1, 2), (before, after), titles, strict=True):
    opf.plot.feeder(point, ax=ax).set_title(title, pad=36)
figure.savefig("docs/images/ieee13-solar.png", dpi=100, metadata={"Software": None})
