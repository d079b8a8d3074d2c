"""The tree and the search's verdict, on tools whose answers are made up."""

import math

import pytest
from networks import two_bus
from searches import root_of

import opfrelax as opf
from opfrelax.errors import SolverFailed
from opfrelax.search import tree
from opfrelax.search.bound import Assumption, Bound
from opfrelax.search.node import Brancher, Obstacle, Tightener
from opfrelax.solving.report import report
from opfrelax.tools import local


def giving(bound, name="a guess"):
    return Tightener(lambda node: bound, name=name)


def searched(*tools):
    search = root_of(two_bus(devices=[opf.Capacitor("c", "b", 300)])).search
    tree.run(search, lambda node: iter(tools))
    return search


LOSS = searched(local.as_found).best.value


def halves(*bounds):
    def split(node):
        children = [node.child() for _ in bounds]
        for child, bound in zip(children, bounds, strict=True):
            child.agenda = iter([giving(bound)])
        return children

    return Brancher(split, name="halving")


def test_a_split_proves_its_least_child_on_the_assumptions_of_all():
    low, high = Bound.assuming(LOSS / 4, ["It is dry."]), Bound.assuming(LOSS / 2, ["It is warm."])
    result = report(searched(local.as_found, halves(high, low)))
    assert (result.status, result.lower_bound) == ("feasible", LOSS / 4)
    assert result.assumptions == ("It is dry.", "It is warm.")


def test_a_child_without_a_bound_leaves_the_whole_without():
    assert searched(halves(Bound(math.inf), None)).status == "failed"
    assert searched(halves(Bound(math.inf), Bound(math.inf))).status == "infeasible"


def test_children_that_do_not_cover_their_node_prove_nothing():
    part = halves(Bound(math.inf))
    assert searched(part.then(part.tools, covers=False)).status == "failed"


def test_a_point_that_refutes_an_assumption_withdraws_its_bound():
    assumed = Bound(LOSS / 2, frozenset([Assumption("It is dry.", lambda flow: False)]))
    result = report(searched(giving(Bound(LOSS / 4)), giving(assumed), local.as_found))
    assert (result.lower_bound, result.assumptions) == (LOSS / 4, ())
    assert any("withdrawn" in note for note in result.notes)


def test_a_bound_above_a_point_is_never_reported():
    result = report(searched(giving(Bound(2 * LOSS)), local.as_found, giving(Bound(LOSS))))
    assert (result.status, result.lower_bound) == ("feasible", None)


def test_a_bound_that_leaves_out_choices_gives_no_verdict():
    partial = Bound(LOSS, frozenset([Assumption("At these taps.", is_partial=True)]))
    assert searched(local.as_found, giving(partial)).status == "feasible"
    assert searched(local.as_found, giving(Bound(LOSS))).status == "optimal"


def test_an_emptied_node_proves_only_its_cut_off_which_never_rises():
    def empty(node):
        assert [node.cut_off(LOSS / 2), node.cut_off(LOSS)] == [LOSS / 2] * 2
        return Bound(math.inf)

    search = searched(local.as_found, Tightener(empty, name="emptying"))
    assert (search.status, search.bound.value) == ("feasible", LOSS / 2)


@pytest.mark.parametrize(
    ("error", "words"),
    [(Obstacle("it is too large"), "as it is too large"), (SolverFailed("HiGHS", "Odd"), "HiGHS")],
)
def test_an_open_gap_says_which_tools_ran_and_why_others_did_not(error, words):
    def stopped(node):
        raise error

    tools = giving(Bound(0.0), "the first"), Tightener(stopped, name="the second")
    message = report(searched(local.as_found, *tools)).message
    assert "Tools that ran: the first." in message
    assert words in message[message.index("Not run: the second") :]
