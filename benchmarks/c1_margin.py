"""The cost of the C1 margin against the SOCP solve's. Run `python -m benchmarks.c1_margin`."""

import argparse
from time import perf_counter

import opfrelax as opf
from benchmarks.feeders import synthetic
from benchmarks.thesis.reporting import markdown


def timed(work):
    started = perf_counter()
    return work(), perf_counter() - started


def row(buses, chain):
    net = synthetic(buses, chain=chain)
    margin, checking = timed(lambda: opf.certify(net).c1_margin)
    result, solving = timed(lambda: opf.solve(net, "socp"))
    times = (f"{value:.2f}" for value in (checking, solving, checking / solving))
    return ["chain" if chain else "tree", buses, f"{margin:.4f}", result.status, *times]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--buses", type=int, nargs="+", default=[1000, 10_000])
    sizes = parser.parse_args().buses
    row(10, chain=False)  # loads the libraries
    header = ["Feeder", "Buses", "C1 margin", "SOCP", "certify, s", "solve, s", "Ratio"]
    print(markdown(header, [row(buses, chain) for buses in sizes for chain in (False, True)]))


if __name__ == "__main__":
    main()
