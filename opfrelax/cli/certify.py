"""`opfrelax certify`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from opfrelax.cli import common
from opfrelax.cli.summary import fact_lines, network_fact, page, paragraph
from opfrelax.errors import naming

if TYPE_CHECKING:
    from opfrelax.exactness.api import Certificate
    from opfrelax.exactness.remedies import Remedy
    from opfrelax.network.model import Network


@click.command()
@common.case
@common.objective
@common.loads
@common.vmin
@common.vmax
@click.option("--dc", is_flag=True, help="Certify the direct-current reduction of an AC case.")
@click.option(
    "--simplify", is_flag=True, help="Apply the remedies, and certify the simplified network."
)
@click.option("--solve/--no-solve", default=True, help="Also give the verdict of a solve, and C2.")
@click.option(
    "--samples",
    type=click.IntRange(min=0),
    help="Power flows for the modification gap.  [default: 1000, or fewer past 500 buses]",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="For the samples.")
@common.kv
@common.encoding
@common.as_json
def certify(
    case: str, dc: bool, simplify: bool, kv: float | None, as_json: bool, **options: Any
) -> None:
    """Say whether the relaxation of CASE is guaranteed to be exact, and why or why not.

    Exits with 0 whatever the answer is.
    """
    with common.progress():
        common.start_engine(case)
        from opfrelax.exactness import api
        from opfrelax.transforms import to_dc

        net, _ = common.read_timed(case, kv)
        with naming(case, os_error=None):
            net = to_dc(net) if dc else net
            certificate = api.certify(net, **options)
            applied = certificate.remedies if simplify else ()
            if applied:
                certificate = api.certify(net := applied[-1].network, **options)
            answer = certificate.to_dict()  # the solve and the samples run here
    if as_json:
        common.print_json(answer | {"applied": [remedy.to_dict() for remedy in applied]})
    else:
        click.echo(_text(certificate, net, applied))


def _text(c: "Certificate", net: "Network", applied: Sequence["Remedy"]) -> str:
    """The verdict as a table, and then only what the table leaves out."""
    from opfrelax.exactness import words

    guaranteed = ", ".join(c.guaranteed) or "nothing"
    facts = [("Guaranteed", guaranteed + " (for the simplified network)" * bool(applied))]
    if c.c1_margin is not None:
        margin = f"{c.c1_margin:.4f}".replace("inf", "unbounded")
        label = f" (for the {c.subject})" if c.equivalent else ""
        facts.append(("C1", f"{'holds' if c.c1_holds else 'fails'}, margin {margin}{label}"))
    if c.result is not None:
        exact = {True: ", exact", False: ", inexact", None: ""}[c.result.exact]
        facts.append(("Solve", f"{c.result.status} (by {c.result.method}){exact}"))
    lines = [words.on_remedy(remedy, "Applied") for remedy in applied]
    lines += words.on_guarantees(c.theorems) if c.guaranteed else []
    lines += c._reasons()
    if c.result is not None and not (c.result.exact and c.result.status == "optimal"):
        lines.append(c.result.message)
    parts = [fact_lines([*facts, network_fact(net)]), *map(paragraph, lines + c._conditions())]
    return page(parts, c.notes)
