import io
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import markovcredit as mc
from markovcredit._lib.style import COLOURS

matplotlib.use("agg")

RATES = {"$\\bad{$": 0.02, "_b": 0.05}
FIRMS = mc.Model([mc.Firm(name, rate) for name, rate in RATES.items()])


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_default_curves_are_labelled_whatever_the_names(ax):
    assert mc.plot.default_curves(FIRMS, 10, ax=ax) is ax
    for line, rate in zip(ax.lines, RATES.values(), strict=True):
        np.testing.assert_allclose(line.get_ydata(), -np.expm1(-rate * line.get_xdata()))
    assert [text.get_text() for text in ax.get_legend().texts] == [r"\$\bad{\$", "_b"]


def test_spread_curves_are_in_basis_points(ax):
    mc.plot.spread_curves(FIRMS, [5, 1], "_b", ax=ax)
    mc.plot.spread_curves(FIRMS, 5, "_b", recovery=0, instrument="bond", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 300], [5, 300]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 500)


def test_a_heat_map_of_a_table_or_of_a_chain(ax, jlt):
    table = mc.datasets.jarrow_lando_turnbull()
    mc.plot.migration_heatmap(table, ax=ax)
    assert [text.get_text() for text in ax.texts[:2]] == ["89.1", "9.63"]
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    mc.plot.migration_heatmap(jlt, ax=ax)
    np.testing.assert_allclose(ax.images[1].get_array(), table, atol=1e-3)
    with pytest.raises(mc.InputError, match="from 0 to 1"):
        mc.plot.migration_heatmap(100 * table, ax=ax)


def test_the_loss_distribution_marks_its_quantile(ax):
    mc.plot.loss_distribution(mc.Model([mc.Pool("p", 50, 0.02)]), 5, 2, ax=ax)
    count = stats.binom(50, -np.expm1(-0.1))
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, count.pmf(range(int(count.isf(1e-5)) + 1)))
    assert ax.lines[0].get_xdata()[0] == 2 * count.ppf(0.99)


def test_many_distinct_losses_are_binned(ax):
    model = mc.Model([mc.Firm(i, 0.1) for i in range(10)])
    mc.plot.loss_distribution(model, 5, np.sqrt(range(2, 12)), ax=ax)
    assert len(ax.patches) < 100
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1)


def test_a_figure_is_made_only_once_there_is_something_to_draw():
    pyplot.close("all")  # other tests in this process may have left some
    with pytest.raises(mc.InputError, match="unknown name"):
        mc.plot.default_curves(FIRMS, 5, "nobody")
    assert not pyplot.get_fignums()
    assert mc.plot.default_curves(FIRMS, 5) is pyplot.gca()
    pyplot.close()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"markovcredit\[plot\]"):
        mc.plot.default_curves(FIRMS, 5)


def _two_firms():
    """Independent losses of 40 and 60, with probabilities 0.2 and 0.1."""
    model = mc.Model([mc.Firm("$a$", -np.log(0.8)), mc.Firm("b", -np.log(0.9))])
    return mc.portfolio.risk(model, 1, [40, 60])


def test_the_loss_tail_marks_var_and_es(ax):
    curve, _, at_risk, shortfall = mc.plot.loss_tail(_two_firms(), 0.95, ax=ax).lines
    assert curve.get_xdata().tolist() == [0, 0, 40, 60, 100]
    assert curve.get_ydata()[:4] == pytest.approx([1, 0.28, 0.1, 0.02])
    assert (at_risk.get_xdata()[0], shortfall.get_xdata()[0]) == pytest.approx((60, 76))
    assert [text.get_text() for text in ax.texts] == ["95% VaR\n60", "95% ES\n76"]


def test_contributions_are_drawn_largest_first(ax):
    mc.plot.contributions(_two_firms(), 0.95, ax=ax)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([60, 16])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", r"\$a\$"]


GRADES = mc.Chain({(f"Grade {i}", f"Grade {i + 1}" if i < 18 else "D"): 0.5 for i in range(1, 19)})
WITH_LEGENDS = {
    "two firms": lambda ax: mc.plot.spread_curves(FIRMS, 5, ax=ax),
    "18 grades": lambda ax: mc.plot.default_curves(GRADES, 30, ax=ax),
    "losses": lambda ax: mc.plot.loss_distribution(FIRMS, 5, ax=ax),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", [None, "constrained", "tight", "tightened"])
@pytest.mark.parametrize("draw", WITH_LEGENDS.values(), ids=WITH_LEGENDS)
def test_a_legend_is_in_the_figure_and_over_no_axes(draw, layout):
    figure = Figure(figsize=(10, 6), layout=None if layout == "tightened" else layout)
    axes = figure.subplots(2, 2).ravel()
    if layout == "tightened":
        figure.tight_layout()
    legends = [draw(axes[i]).get_legend() for i in (0, 3)]
    figure.draw_without_rendering()
    for box in (legend.get_window_extent() for legend in legends):
        assert not any(box.overlaps(x.bbox) for x in axes)
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


@pytest.mark.parametrize("draw", [mc.plot.default_curves, mc.plot.loss_distribution])
def test_axes_give_up_room_for_a_legend_only_once(ax, draw):
    whole = ax.bbox.size.prod()
    first = draw(FIRMS, 5, ax=ax).bbox.size.prod()
    second = draw(FIRMS, 5, ax=ax).bbox.size.prod()
    assert first - second < (whole - first) * 0.9


def test_no_two_named_curves_look_the_same(ax):
    firms = mc.Model([mc.Firm(i, 0.01 * (i + 1)) for i in range(8)])
    for _ in range(3):
        mc.plot.default_curves(firms, [1, 2], ax=ax)
    assert len({(x.get_color(), x.get_linestyle()) for x in ax.lines}) == 24


def test_the_style_file_matches_the_plots_which_change_no_setting():
    pyplot.close(pyplot.figure())
    before = dict(matplotlib.rcParams)
    ours = mc.plot.default_curves(FIRMS, 5)
    assert dict(matplotlib.rcParams) == before
    with pyplot.style.context("markovcredit.paper"):
        theirs = pyplot.subplots()[1]
        assert tuple(theirs.plot([0])[0].get_color() for _ in COLOURS) == COLOURS

    def look(ax):
        grid, spines = ax.get_ygridlines()[0], [x.get_visible() for x in ax.spines.values()]
        return ax.figure.bbox.bounds, spines, grid.get_visible(), grid.get_color()

    assert look(ours) == look(theirs)
    assert tuple(line.get_color() for line in ours.lines) == COLOURS[:2]
    pyplot.close("all")
