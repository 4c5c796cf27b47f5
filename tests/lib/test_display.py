from xml.etree import ElementTree

import numpy as np
import sympy

import markovcredit as mc

A = sympy.Symbol("alpha_1")


def rows(shown):
    assert shown._repr_latex_() is None
    return [
        [cell.text for cell in row]
        for row in ElementTree.fromstring(shown._repr_html_()).iter("tr")
    ]


def test_a_model_is_a_table_of_names_and_one_of_links(looping):
    shocked = mc.Model([*looping.parts, mc.Shock(["A", "B"], mc.Steps([1], [0.1, abs]))])
    assert rows(shocked.starting_at({"B": {"N": 0.9, "D": 0.1}})) == [
        ["name", "kind", "starts in", "own rates"],
        ["A", "firm", "N", "0.02"],
        ["B", "firm", "N (0.9), D (0.1)", "0.03"],
        ["from", "when", "to", "effect"],
        ["B", "default", "A", "+ 0.05"],
        ["A", "default", "B", "+ 0.08"],
        [None, None, "A, B", "shock at 0.1, f(t) from 1"],
    ]


def test_a_chain_is_its_generator_or_its_moves():
    assert rows(mc.Chain({("A", "D"): 1 / 3}))[1:] == [["A", "-0.3333", "0.3333"], ["D", "0", "0"]]
    assert rows(mc.Chain({("A", "D"): mc.Steps([2], [1, 3])}))[1] == ["A", "D", "1, 3 from 2"]


def test_large_things_stay_small():
    model = mc.Model.from_matrix(np.full((40, 40), 0.01))
    assert len(rows(model)) == 2 * 26
    assert rows(model)[-1] == ["and 1,536 more"]
    assert len(rows(mc.Model.from_matrix(np.eye(8)).to_chain())) == 26


def test_fits_and_prices(looping):
    fit = mc.estimate.from_matrix([[np.exp(-1), 1 - np.exp(-1)], [0, 1]])
    assert rows(fit)[1] == ["0", "-1", "1"]
    assert ["value", "0.803886"] in rows(mc.price(mc.ZeroBond("A", 5, 0.4), looping, 0.03))
    assert rows(mc.pricing.calibrate_cds_curve("A", {5: 0.006}, 0))[1][1] == "0.01"


def test_symbols_are_mathematics_and_names_stay_text():
    chain = mc.Chain({("50%_$", "D"): A})
    model = mc.Model([mc.RatedFirm("X", chain, "50%_$")])
    for shown in (chain, model, mc.price(mc.CDS("X", 5, frequency=None), model, 0)):
        assert shown._repr_html_() is None
        assert r"\alpha_{1}" in shown._repr_latex_()
    assert r"\text{50\%\_\$}" in model._repr_latex_()
    assert r"B^{-1} &= \left[" in mc.symbolic.eigendecomposition(chain)._repr_latex_()
