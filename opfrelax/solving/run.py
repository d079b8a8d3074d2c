"""Takes a search from start to result, and keeps the best so far if the user interrupts it."""

from opfrelax.result import Result
from opfrelax.search.state import Search
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.report import report


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `result` holds the best point and bound so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def solved(search: Search, method: Method) -> Result:
    try:
        method.run(search)
    except KeyboardInterrupt:
        search.note("The solve was interrupted. This is the best that it had found.")
        raise Interrupted(report(search)) from None
    return report(search)
