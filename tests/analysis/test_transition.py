import numpy as np
import pytest

import markovcredit as mc


def test_matrices_are_labelled(looping, jlt):
    found = mc.transition_matrix(looping, 5)
    assert found.loc[("N", "N"), ("D", "N")] == pytest.approx(0.067283657564, abs=1e-12)
    assert list(found.index) == [("N", "N"), ("D", "N"), ("N", "D"), ("D", "D")]
    stacked = mc.transition_matrix(jlt, [5, 1])
    assert stacked.loc[1.0].loc["BB", "D"] == pytest.approx(0.0241, abs=1e-4)


def test_steps_of_chains_stand_for_a_chain():
    chains = [mc.Chain({("N", "D"): rate}) for rate in (0.1, 0.3)]
    found = mc.transition_matrix(mc.Steps([1], chains), 2).loc["N", "N"]
    assert found == pytest.approx(np.exp(-0.4))


def test_the_eigendecomposition_of_the_lecture_notes(looping):
    a1, a2, b1, b2 = 0.02, 0.05, 0.03, 0.08
    x, y = a1 / (a1 - b2), b1 / (b1 - a2)
    B, D, B_inv = mc.eigendecomposition(looping)
    np.testing.assert_allclose(B, [[1, x, y, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1]])
    np.testing.assert_allclose(D, np.diag([-a1 - b1, -b1 - b2, -a1 - a2, 0]))
    np.testing.assert_allclose(B_inv[0], [1, -x, -y, x + y - 1])


def test_the_eigendecomposition_gives_back_the_generator(jlt):
    rotating = mc.Chain({(0, 1): 1, (1, 2): 1, (2, 0): 1})
    alike = mc.Model.from_matrix(0.1 * np.eye(4)).to_chain()
    twins = mc.Model([mc.RatedFirm(name, jlt, "A") for name in "xy"]).to_chain()
    for chain in (jlt, rotating, alike, twins):
        B, D, B_inv = mc.eigendecomposition(chain)
        np.testing.assert_allclose(B @ D @ B_inv, chain.generator, atol=1e-10)
        assert np.iscomplexobj(D) == (chain is rotating) or chain is twins


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-9])
def test_a_defective_or_ill_conditioned_basis_is_refused(gap):
    model = mc.Model.from_matrix([[0.02, 0.03 + gap], [0.08, 0.03]])
    shuffled = mc.Chain(model.to_chain().rates, model.to_chain().states[::-1])
    for subject in (model, shuffled):
        with pytest.raises(mc.MethodError, match="defective.*method='auto'"):
            mc.eigendecomposition(subject)
        with pytest.raises(mc.MethodError, match="defective"):
            mc.transition_matrix(subject, 1, method="eigen")


def test_the_eigendecomposition_needs_constant_rates():
    with pytest.raises(mc.InputError, match="constant rates"):
        mc.eigendecomposition(mc.Chain({(0, 1): mc.Steps([1], [1, 2])}))
