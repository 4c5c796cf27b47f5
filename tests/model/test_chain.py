import pickle

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import sparse

import markovcredit as mc
from markovcredit.model.chain import as_chain

GRADES = ["A", "B", "D"]
Q = np.array([[-3, 2, 1], [1, -5, 4], [0, 0, 0]])
FRAME = pd.DataFrame(Q, GRADES, GRADES)


@pytest.mark.parametrize(
    "arguments",
    [
        (Q, GRADES),
        (Q.tolist(), np.array(GRADES)),
        (Q.astype(np.float32), GRADES),
        (FRAME,),
        (FRAME[["D", "A", "B"]],),
        (FRAME.loc[["D", "B", "A"]], GRADES),
        (pd.DataFrame(Q, columns=GRADES),),
        (sparse.csr_matrix(Q), GRADES),
        (sparse.coo_array(Q), GRADES),
        (sympy.Matrix(Q), GRADES),
        ({("A", "D"): 1, ("A", "B"): 2, ("B", "A"): 1, ("B", "D"): 4},),
        ({("A", "A"): -3, ("A", "D"): 1, ("A", "B"): 2, ("B", "A"): 1, ("B", "D"): 4},),
    ],
)
def test_every_form_of_a_generator_gives_the_same_chain(arguments):
    chain = mc.Chain(*arguments)
    assert (chain.states, chain.default) == (("A", "B", "D"), "D")
    pd.testing.assert_frame_equal(chain.generator.astype(float), FRAME.astype(float))


def test_default_is_the_last_state_only_if_it_absorbs():
    assert mc.Chain([[-1, 1], [2, -2]]).default is None
    assert mc.Chain({("A", "D"): 1, ("A", "NR"): 1}, default="D").default == "D"


def test_a_chain_neither_shares_nor_changes_its_input():
    given = Q.astype(float)
    chain = mc.Chain(given)
    given[0, 1] = 99
    table = chain.generator
    table.iloc[0, 1] = 77
    assert chain.generator.iloc[0, 1] == 2
    assert pickle.loads(pickle.dumps(chain)) == chain
    with pytest.raises(AttributeError):
        chain.states = ()


def test_symbolic_rows_must_cancel():
    a, b = sympy.symbols("a b")
    assert mc.Chain(sympy.Matrix([[-0.3 * a, 0.1 * a + 0.2 * a], [0, 0]])).default == 1
    with pytest.raises(mc.InputError, match="row 0 sums to"):
        mc.Chain(sympy.Matrix([[-a, b], [0, 0]]))


def test_a_chain_that_changes_has_a_generator_only_at_a_time():
    chain = mc.Chain({("N", "D"): mc.Steps([1], [0.1, lambda t: t])})
    assert [chain.at(t).generator.loc["N", "D"] for t in (0, 3)] == [0.1, 3]
    with pytest.raises(mc.InputError, match=r"chain.at\(t\)"):
        _ = chain.generator


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([[-1, 0.9], [0, 0]], ["BB", "D"]), {}, "row 'BB' sums to -0.1"),
        (([[0.9, 0.1], [0, 1]],), {}, r"probability matrix.*estimate.from_matrix\(P\)"),
        (([[90, 10], [0, 100]],), {}, "P / 100"),
        (([[1, -1], [0, 0]], ["A", "D"]), {}, "from 'A' to 'D' is -1"),
        (([[np.nan, 1], [0, 0]], ["A", "D"]), {}, "row 'A', column 'A' is nan"),
        (([[-np.inf, np.inf], [0, 0]],), {}, "finite"),
        (([[0, 0, 0], [0, 0, 0]],), {}, "square"),
        (([[0, 0], [0]],), {}, "square"),
        (("Q",), {}, "square"),
        (({},), {}, "at least one state"),
        ((Q, ["A", "B"]), {}, "3 rows, but 2 labels"),
        ((Q, ["A", "A", "D"]), {}, "'A' is repeated"),
        ((FRAME.rename(columns={"A": "X"}),), {}, "give them the same labels"),
        ((FRAME,), {"default": "d"}, "did you mean 'D'"),
        ((FRAME,), {"default": "B"}, "must absorb"),
        (({("A", "BBB"): 1}, ["A", "BB"]), {}, "did you mean 'BB'"),
        (({"AD": 1},), {}, "not a transition"),
    ],
)
def test_a_bad_generator_raises(arguments, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.Chain(*arguments, **options)


def test_withdrawal_is_not_taken_for_default():
    assert mc.Chain({("A", "D"): 0.1, ("A", "NR"): 0.1}).default == "D"


def test_downgrades_need_an_agencys_grades_in_order():
    firm = mc.RatedFirm("X", mc.Chain({("A", "AA"): 0.1, ("AA", "A"): 0.1, ("A", "D"): 0.1}), "A")
    with pytest.raises(mc.InputError, match=r"states=\['AA', 'A', 'D'\]"):
        mc.Model([firm, mc.Firm("Y", 1), mc.Contagion("Y", "X", add=1, moves="downgrades")])


def test_a_fit_in_place_of_its_chain_is_told_so():
    fit = mc.estimate.from_matrix([[0.9, 0.1], [0, 1]])
    for ask in (lambda: mc.RatedFirm("X", fit, 0), lambda: mc.survival(fit, 0, 1)):
        with pytest.raises(mc.InputError, match=r"pass its \.chain"):
            ask()


def test_each_steps_of_chains_is_converted_once_and_pickles_without_the_result():
    def steps(rate):
        return mc.Steps([1], [mc.Chain({("A", "D"): rate}), mc.Chain({("A", "D"): 2 * rate})])

    slow = steps(0.1)
    fast = steps(0.3)
    unused = pickle.dumps(slow)
    chain = as_chain(slow, "it")

    assert as_chain(fast, "it").rates == {("A", "D"): mc.Steps([1], [0.3, 0.6])}
    assert as_chain(slow, "it") is chain
    assert pickle.loads(pickle.dumps(slow)) == slow
    assert vars(pickle.loads(pickle.dumps(slow))).keys() == vars(pickle.loads(unused)).keys()
