"""Every cure that a message about a model's parts offers works when it is followed."""

from math import exp, log

import networkx as nx
import pandas as pd
import pytest
import sympy
from pytest import approx

import markovcredit as mc
from markovcredit import Chain, Contagion, Factor, Firm, Model, Pool, RatedFirm, Rule, Shock, Steps
from tests.support.cures import Cure, untested

MODULES = ("model/*.py",)

A = Firm("A", 0.1)
B = Firm("B", 0.2)
CHAIN = Chain({("G", "D"): 0.1})
ECONOMY = Factor("E", Chain({("up", "down"): 0.0}, ["up", "down"], default=False), "up")
a = sympy.Symbol("a")


def fails_at(rate, model, name="A"):
    """Whether a name of a model, or of a list of parts, defaults at this constant rate."""
    model = model if isinstance(model, Model) else Model(model)
    return mc.survival(model, name, 2) == approx(exp(-2 * rate))


def is_the_chain(chain, start="G"):
    return fails_at(0.1, [RatedFirm("A", chain, start)])


def once_b_fails(*links):
    return Model([A, B, *links]).starting_at({"B": "D"})


def doubled(**options):
    return Contagion("B", "A", multiply=2, **options)


def network(nodes, *edges):
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes.items())
    graph.add_edges_from(edges)
    return Model.from_network(graph)


def firms(chain=None, index=("A",), **columns):
    return mc.portfolio.firms(pd.DataFrame(columns, index=list(index)), chain)


def downgraded(states):
    chain = Chain({("AA", "BB"): 0.0, ("BB", "D"): 0.1}, states)
    parts = [RatedFirm("A", chain, "BB"), B, doubled(moves="downgrades")]
    return Model(parts).starting_at({"B": "D"})


def book_where_d_is_a_grade():
    book = pd.DataFrame({"rating": ["A", "B", "C", "D"], "pd": [0.001, 0.002, 0.004, 0.01]})
    return book.set_axis(pd.Index(list("WXYZ"), name="name")).assign(exposure=1.0, lgd=0.5)


def on_scale_to_e(chain):
    return firms(chain, index="AB", rating=["D", "E"])


def survival_measure_of(part):
    return mc.conditional.survival_measure(Model([A, part]), ["P"])


NODES = {"A": {"intensity": 0.1}, "B": {"intensity": 0.2}}
MANY = [Firm(f"F{i}", 0.1) for i in range(21)]
SCALE_TO_E = Chain({("D", "X"): 0.1, ("E", "X"): 0.2}, default="X")
TWO_ENDS = {("G", "X"): 0.1, ("G", "Y"): 0.0}
SQUARE = [[-0.1, 0.1], [0, 0]]
PROBABILITIES = [[exp(-0.1), 1 - exp(-0.1)], [0, 1]]
PD = 1 - exp(-0.1)

CURES = {
    # Chains.
    "a transition out of default": Cure(
        lambda: Chain({("G", "D"): 0.1, ("D", "G"): 0.1}, default="D"),
        "set its row to zero",
        lambda: is_the_chain(Chain({("G", "D"): 0.1, ("D", "G"): 0}, default="D")),
    ),
    "an unknown default": Cure(
        lambda: Chain(CHAIN.rates, default="d"),
        "did you mean 'D'",
        lambda: is_the_chain(Chain(CHAIN.rates, default="D")),
    ),
    "a doubtful default": Cure(
        lambda: Chain({("G", "X"): 0.1, ("G", "Y"): 0.1}),
        "default=",
        lambda: Chain({("G", "X"): 0.1, ("G", "Y"): 0.1}, default="X").default == "X",
    ),
    "a repeated state": Cure(
        lambda: Chain(SQUARE, ["G", "G"]),
        "each one once",
        lambda: is_the_chain(Chain(SQUARE, ["G", "D"])),
    ),
    "a state with no label": Cure(
        lambda: Chain(SQUARE, ["G", None]),
        "a string or a whole number",
        lambda: is_the_chain(Chain(SQUARE, ["G", 1])),
    ),
    "a key that is no transition": Cure(
        lambda: Chain({"G": 0.1}), r"\(from, to\)", lambda: is_the_chain(Chain({("G", "D"): 0.1}))
    ),
    "a state that is not listed": Cure(
        lambda: Chain({("g", "D"): 0.1}, ["G", "D"]),
        "did you mean 'G'",
        lambda: is_the_chain(Chain({("G", "D"): 0.1}, ["G", "D"])),
    ),
    "a diagonal beside steps": Cure(
        lambda: Chain({("G", "D"): Steps([5], [0.1, 0.2]), ("G", "G"): -0.1}),
        "without diagonal entries",
        lambda: is_the_chain(Chain({("G", "D"): Steps([5], [0.1, 0.2])})),
    ),
    "rows and columns with different labels": Cure(
        lambda: Chain(pd.DataFrame(SQUARE, ["G", "D"], ["H", "D"])),
        "the same labels",
        lambda: is_the_chain(Chain(pd.DataFrame(SQUARE, ["G", "D"], ["G", "D"]))),
    ),
    "a row that does not sum to zero": Cure(
        lambda: Chain([[-0.2, 0.1], [0, 0]]),
        "minus the sum",
        lambda: is_the_chain(Chain(SQUARE), 0),
    ),
    "probabilities for a generator": Cure(
        lambda: Chain(PROBABILITIES),
        r"from_matrix\(P\)\.chain",
        lambda: is_the_chain(mc.estimate.from_matrix(PROBABILITIES).chain, 0),
    ),
    "the generator of a stepwise chain": Cure(
        lambda: Chain({("G", "D"): Steps([1], [0.1, 0.2])}).generator,
        r"chain\.at\(t\)\.generator",
        lambda: Chain({("G", "D"): Steps([1], [0.1, 0.2])}).at(3).generator.loc["G", "D"] == 0.2,
    ),
    "a bare generator for a chain": Cure(
        lambda: RatedFirm("A", SQUARE, 0), r"in Chain\(", lambda: is_the_chain(Chain(SQUARE), 0)
    ),
    "steps with different defaults": Cure(
        lambda: is_the_chain(Steps([5], [Chain(TWO_ENDS, default=x) for x in ("X", False)])),
        "the same default=",
        lambda: is_the_chain(Steps([5], [Chain(TWO_ENDS, default="X")] * 2)),
    ),
    "steps with different states": Cure(
        lambda: is_the_chain(Steps([5], [CHAIN, Chain({("H", "D"): 0.3})])),
        "the same states",
        lambda: is_the_chain(Steps([5], [CHAIN, Chain({("G", "D"): 0.3})])),
    ),
    # Firms, pools and factors.
    "an unknown rating": Cure(
        lambda: RatedFirm("A", CHAIN, "g"), "did you mean 'G'", lambda: is_the_chain(CHAIN)
    ),
    "too few intensities": Cure(
        lambda: Pool("A", 2, [0.1]),
        "from 0 to 1",
        lambda: fails_at(0.1, [Pool("A", 2, [0.1, 0.1])]),
    ),
    "a rated pool without a rating": Cure(
        lambda: Pool("A", 2, CHAIN), "rating=", lambda: fails_at(0.1, [Pool("A", 2, CHAIN, "G")])
    ),
    "ratings that do not fill the pool": Cure(
        lambda: Pool("A", 2, CHAIN, {"G": 1}),
        "add up to 2",
        lambda: fails_at(0.1, [Pool("A", 2, CHAIN, {"G": 2})]),
    ),
    "too large a pool": Cure(
        lambda: Model([Pool("A", 10**7, 0.1)]),
        "a smaller pool",
        lambda: fails_at(0.1, [Pool("A", 10, 0.1)]),
    ),
    "weights for starting probabilities": Cure(
        lambda: Factor("E", ECONOMY.chain, {"up": 3, "down": 1}),
        "divide them by their sum",
        lambda: Factor("E", ECONOMY.chain, {"up": 3 / 4, "down": 1 / 4}).state["up"] == 0.75,
    ),
    # Contagion.
    "no source": Cure(
        lambda: Contagion([], "A", add=0.1),
        "at least one name",
        lambda: fails_at(0.2, once_b_fails(Contagion(["B"], "A", add=0.1))),
    ),
    "a repeated source": Cure(
        lambda: Contagion(["B", "B"], "A", add=0.1),
        "each one once",
        lambda: fails_at(0.2, once_b_fails(Contagion(["B"], "A", add=0.1))),
    ),
    "an unknown source": Cure(
        lambda: once_b_fails(Contagion("b", "A", multiply=2)),
        "did you mean 'B'",
        lambda: fails_at(0.2, once_b_fails(doubled())),
    ),
    "no change": Cure(
        lambda: Contagion("B", "A"), "multiply=", lambda: fails_at(0.2, once_b_fails(doubled()))
    ),
    "no amounts": Cure(
        lambda: Contagion("B", "A", add={}),
        "at least one state",
        lambda: fails_at(0.2, once_b_fails(Contagion("B", "A", add={"D": 0.1}))),
    ),
    "no states in when": Cure(
        lambda: doubled(when=[]),
        "at least one state",
        lambda: fails_at(0.2, once_b_fails(doubled(when=["D"]))),
    ),
    "an unknown state in when": Cure(
        lambda: once_b_fails(doubled(when="d")),
        "did you mean 'D'",
        lambda: fails_at(0.2, once_b_fails(doubled(when="D"))),
    ),
    "an unknown group of transitions": Cure(
        lambda: doubled(moves="defaults"),
        "did you mean 'default'",
        lambda: fails_at(0.2, once_b_fails(doubled(moves="default"))),
    ),
    "half a transition": Cure(
        lambda: doubled(moves=["D"]),
        r"a pair \(from, to\)",
        lambda: fails_at(0.2, once_b_fails(doubled(moves=("N", "D")))),
    ),
    "a transition to the same state": Cure(
        lambda: doubled(moves=("D", "D")),
        "each one once",
        lambda: fails_at(0.2, once_b_fails(doubled(moves=("N", "D")))),
    ),
    "a firm that acts on itself": Cure(
        lambda: Model([A, Contagion("A", "A", add=0.1)]),
        "when=",
        lambda: fails_at(0.2, [A, Contagion("A", "A", add=0.1, when="N")]),
    ),
    "a factor as a source, without when": Cure(
        lambda: Model([A, ECONOMY, Contagion("E", "A", add=0.1)]),
        "when=",
        lambda: fails_at(0.2, [A, ECONOMY, Contagion("E", "A", add=0.1, when="up")]),
    ),
    "a factor as a target, without moves": Cure(
        lambda: once_b_fails(ECONOMY, Contagion("B", "E", add=0.1)),
        "moves='all'",
        lambda: (
            mc.distribution(
                once_b_fails(ECONOMY, Contagion("B", "E", add=0.1, moves="all")), 2
            ).marginal("E")["up"]
            == approx((1 + exp(-0.4)) / 2)
        ),
    ),
    "grades out of order": Cure(
        lambda: downgraded(["BB", "AA", "D"]),
        r"states=\['AA', 'BB', 'D'\]",
        lambda: fails_at(0.2, downgraded(["AA", "BB", "D"])),
    ),
    # Shocks and rules.
    "a shock by state without a factor": Cure(
        lambda: Shock(["A"], {"up": 0.1}),
        "given=",
        lambda: fails_at(0.2, [A, ECONOMY, Shock(["A"], {"up": 0.1}, given="E")]),
    ),
    "a shock given a firm": Cure(
        lambda: Model([A, B, Shock(["A"], {"N": 0.1}, given="B")]),
        "Factor",
        lambda: fails_at(0.2, [A, ECONOMY, Shock(["A"], {"up": 0.1}, given="E")]),
    ),
    "a shock to a factor": Cure(
        lambda: Model([A, ECONOMY, Shock(["A", "E"], 0.1)]),
        "leave it out",
        lambda: fails_at(0.2, [A, ECONOMY, Shock(["A"], 0.1)]),
    ),
    "two rules": Cure(
        lambda: Model([A, B, Rule("A", "B", lambda _: 0.1), Rule("A", "B", lambda _: 0.2)]),
        "one function",
        lambda: fails_at(0.3, [A, B, Rule("A", "B", lambda _: 0.1 + 0.2)]),
    ),
    "a rule that reads too much": Cure(
        lambda: Model([A, *MANY, Rule("A", [firm.name for firm in MANY], lambda _: 0.3)]),
        "depend on fewer names",
        lambda: fails_at(0.3, [A, *MANY, Rule("A", ["F0"], lambda _: 0.3)]),
    ),
    "a rule that reads a name it did not list": Cure(
        lambda: Model([A, B, Rule("A", [], lambda states: 0.3 if states["B"] == "D" else 0.1)]),
        "depends_on",
        lambda: fails_at(
            0.3, once_b_fails(Rule("A", ["B"], lambda states: 0.3 if states["B"] == "D" else 0.1))
        ),
    ),
    "a rule that returns a negative rate": Cure(
        lambda: Model([A, B, Rule("A", "B", lambda _: -0.3)]),
        "^it must not be negative$",
        lambda: fails_at(0.3, [A, B, Rule("A", "B", lambda _: 0.3)]),
    ),
    # Models.
    "a repeated name": Cure(lambda: Model([A, A]), "each one once", lambda: fails_at(0.1, [A])),
    "a model as a part": Cure(
        lambda: Model([Model([A]), B]),
        r"\*model\.parts",
        lambda: fails_at(0.1, [*Model([A]).parts, B]),
    ),
    "a chain as a part": Cure(lambda: Model([CHAIN]), "RatedFirm", lambda: is_the_chain(CHAIN)),
    "a chain for a model": Cure(
        lambda: mc.default_count(CHAIN, 1),
        "RatedFirm",
        lambda: mc.default_count(Model([RatedFirm("A", CHAIN, "G")]), 1)[1] == approx(PD),
    ),
    "a fit for a chain": Cure(
        lambda: mc.transition_matrix(mc.estimate.from_matrix(PROBABILITIES), 1),
        r"pass its \.chain",
        lambda: (
            mc.transition_matrix(mc.estimate.from_matrix(PROBABILITIES).chain, 1).loc[0, 1]
            == approx(PD)
        ),
    ),
    "two symbols with one name": Cure(
        lambda: Model([Firm("A", a), Firm("B", sympy.Symbol("a", positive=True))]),
        "one of them",
        lambda: fails_at(0.1, Model([Firm("A", a), Firm("B", a)]).subs({a: 0.1})),
    ),
    "an unknown parameter": Cure(
        lambda: Model([Firm("A", a)]).subs({"A": 0.1}),
        "did you mean 'a'",
        lambda: fails_at(0.1, Model([Firm("A", a)]).subs({"a": 0.1})),
    ),
    "a rated pool of one": Cure(
        lambda: survival_measure_of(Pool("P", 1, CHAIN, "G")),
        "make it a RatedFirm",
        lambda: fails_at(0, survival_measure_of(RatedFirm("P", CHAIN, "G")), "P"),
    ),
    # Networks.
    "a matrix for a network": Cure(
        lambda: Model.from_network([[0.1]]),
        "Model.from_matrix",
        lambda: fails_at(0.1, Model.from_matrix([[0.1]], ["A"])),
    ),
    "no nodes": Cure(lambda: network({}), "add_node", lambda: fails_at(0.1, network(NODES))),
    "a node without an intensity": Cure(
        lambda: network({"A": {}}), "'intensity'", lambda: fails_at(0.1, network(NODES))
    ),
    "a loop": Cure(
        lambda: network(NODES, ("A", "A", {"add": 0.1})),
        "remove it",
        lambda: fails_at(0.1, network(NODES)),
    ),
    "an edge with only a weight": Cure(
        lambda: network(NODES, ("B", "A", {"weight": 0.1})),
        "set one",
        lambda: fails_at(0.2, network(NODES, ("B", "A", {"add": 0.1})).starting_at({"B": "D"})),
    ),
    # Books.
    "a repeated row": Cure(
        lambda: firms(index="AA", pd=[PD, PD]),
        "name each row apart",
        lambda: fails_at(0.1, firms(index="AB", pd=[PD, PD])),
    ),
    "a repeated column": Cure(
        lambda: mc.portfolio.firms(pd.DataFrame([[PD, PD]], ["A"], ["pd", "pd"])),
        "each one once",
        lambda: fails_at(0.1, firms(pd=[PD])),
    ),
    "a row that says nothing": Cure(
        lambda: firms(pd=[None]), "one of them", lambda: fails_at(0.1, firms(pd=[PD]))
    ),
    "a rating without a chain": Cure(
        lambda: firms(rating=["G"]),
        "give the chain",
        lambda: fails_at(0.1, firms(CHAIN, rating=["G"])),
    ),
    "D with small PDs": Cure(
        lambda: mc.portfolio.firms(book_where_d_is_a_grade()),
        r"read_portfolio\(book, default=False\)",
        lambda: fails_at(
            -log(0.99),
            mc.portfolio.firms(mc.read_portfolio(book_where_d_is_a_grade(), default=False)),
            "Z",
        ),
    ),
    "a grade that is default in the chain": Cure(
        lambda: on_scale_to_e(Chain({("E", "D"): 0.2})),
        "the book's own scale",
        lambda: fails_at(0.1, on_scale_to_e(SCALE_TO_E)),
    ),
    "a grade that the chain lacks": Cure(
        lambda: on_scale_to_e(Chain({("E", "X"): 0.2}, default="X")),
        "the book's own scale",
        lambda: fails_at(0.1, on_scale_to_e(SCALE_TO_E)),
    ),
}


@pytest.mark.parametrize("name", CURES)
def test_the_cure_works(name):
    CURES[name].check()


def test_every_cure_is_tested():
    assert untested([cure.error() for cure in CURES.values()], *MODULES) == []
