"""How much of an export limit is proved: python -m benchmarks.envelopes CASE ...

Each case is held within 0.9 to 1.06 pu. Times are CPU seconds of this process.
"""

import sys
from time import process_time

import opfrelax as opf

if __name__ == "__main__":
    for case in sys.argv[1:] or sys.exit(__doc__):
        net = opf.read(case)
        for loads in ("constant-power", "as-given"):
            start = process_time()
            found = opf.envelopes(net, vmin=0.9, vmax=1.06, loads=loads)
            print(
                f"{net.name}, {loads}: {found.total_kw:,.1f} kW proved, which is "
                f"{found.total_kw / found.upper_bound_kw:.1%} of the {found.upper_bound_kw:,.1f} "
                f"that break {found.summary.limit[0]}; {process_time() - start:.0f} s",
                flush=True,
            )
