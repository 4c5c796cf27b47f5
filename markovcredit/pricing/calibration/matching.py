"""Solving for one parameter a quote, and naming the quote that cannot be matched.

With the parameters x in units of their first guess, `match_quotes` finds a root of::

    gaps(x) = (spreads(max(x, 0)) - market) / scale + min(x, 0)

Both scalings keep the Jacobian of order one. Powell's hybrid method comes first, and least squares
if that fails. Either answer is accepted only once the model built from it reprices every quote.

`match_by_name` does the same for many names. A name's spreads depend only on its own parameters and
on those of the names that can influence it. So the Jacobian is block triangular, and is solved a
generation of blocks at a time. Names that act on each other are one block, for `match_quotes`. The
blocks of one name each are solved together, by Broyden's method. One that does not settle goes to
`match_quotes` too, which finds its root or says why there is none.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from markovcredit._lib.typing import Array, Name
from markovcredit.errors import InputError, MethodError
from markovcredit.model.model import Model, as_compiled
from markovcredit.pricing.calibration.quotes import (
    BASIS_POINT,
    Quote,
    market_values,
    model_values,
    require_numbers,
)
from markovcredit.pricing.cashflows import DiscountLike
from markovcredit.pricing.single_names import SingleNamePricer
from markovcredit.solvers.roots import roots_of_blocks
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel
from markovcredit.statespace.discount import Discount
from markovcredit.statespace.effects import Group

# A quote is matched if it is missed by less than this share of itself.
MATCHED = 1e-8
# A gap that changes by less than this when every parameter doubles depends on none of them.
_UNCHANGED = 1e-11
# No parameter is tried above this, since huge rates are slow to price.
_LARGEST_RATE = 1e4
# Nor above this among names that are solved together: one fast name would slow all the others.
_LARGEST_SHARED_RATE = 100.0

# Powell's method aims well within `MATCHED`, and its first step is no longer than the guess.
_POWELL_OPTIONS = {"xtol": 1e-12, "factor": 1}
# It is given so many evaluations, and so many more for each parameter, before least squares.
_POWELL_EVALUATIONS = 30
_POWELL_EVALUATIONS_EACH = 15
# Least squares is the last resort, so it runs until its steps are down to rounding.
_LEAST_SQUARES_OPTIONS = {"xtol": 1e-14, "ftol": 1e-10, "gtol": None, "max_nfev": 200}


class Match(NamedTuple):
    """By quote: the parameter that matches it, and the model's figure less the market's."""

    parameters: Array
    errors: Array


def _sizes(values: Array) -> Array:
    """Units in which to measure some quotes or guesses, even those that are zero."""
    return np.maximum(np.abs(values), BASIS_POINT)


def _named(quote: Quote) -> str:
    return f"the quote {quote.label!r} ({quote.shown(quote.market)})"


def match_quotes(
    spreads: Callable[[Array], Array], guess: Array, quotes: Sequence[Quote], what: str
) -> Match:
    """Match one parameter, which must not be negative, to each quote.

    `spreads` gives the model's figures from the parameters, and `what` is the word for one.
    """
    market = market_values(quotes)
    scale = _sizes(market)
    unit = _sizes(guess)

    def parameters(x: Array) -> Array:
        return np.clip(x * unit, 0.0, _LARGEST_RATE)

    def gaps(x: Array) -> Array:
        # Below zero the gap goes on in a straight line, so that a root there names the culprit.
        return (spreads(parameters(x)) - market) / scale + np.minimum(x, 0.0)

    x = _root(gaps, quotes, what)
    reached = spreads(parameters(x))
    errors = reached - market
    missed = np.abs(errors) > MATCHED * scale
    if not missed.any():
        return Match(parameters(x), errors)

    negative = missed & (x < 0)
    if negative.any():
        first = int(negative.argmax())
        raise InputError(
            f"{_named(quotes[first])} needs a negative {what}: with none, the model gives "
            f"{quotes[first].shown(reached[first])}"
        )
    worst = int(np.argmax(np.abs(errors) / scale))
    raise MethodError(
        f"no {what} was found that matches {_named(quotes[worst])}: the nearest gives "
        f"{quotes[worst].shown(reached[worst])}"
    )


def _root(gaps: Callable[[Array], Array], quotes: Sequence[Quote], what: str) -> Array:
    """A root of the gaps, or the nearest that they come to one, from x = 1."""
    from scipy import optimize

    start = np.ones(len(quotes))
    first_gaps = gaps(start)
    finite = np.isfinite(first_gaps)
    if not finite.all():
        quote = quotes[int(finite.argmin())]
        raise InputError(
            f"{_named(quote)} has no spread in the model: it is in default at the start"
        )

    evaluations = _POWELL_EVALUATIONS + _POWELL_EVALUATIONS_EACH * len(quotes)
    options = _POWELL_OPTIONS | {"maxfev": evaluations}
    powell = optimize.root(gaps, start, options=options)  # type: ignore[call-overload]
    if np.abs(powell.fun).max() < MATCHED:
        return powell.x

    unchanged = np.abs(gaps(2 * start) - first_gaps) < _UNCHANGED
    stuck = unchanged & (np.abs(first_gaps) > MATCHED)
    if stuck.any():
        quote = quotes[int(stuck.argmax())]
        raise InputError(
            f"no {what} matches {_named(quote)}: its spread in the model does not depend on one",
            cure="check that it can default, and at a loss",
        )
    return optimize.least_squares(gaps, start, x_scale="jac", **_LEAST_SQUARES_OPTIONS).x  # type: ignore[call-overload]


def match_by_name(
    build: Callable[[Array], Model],
    guess: Array,
    quotes: Sequence[Quote],
    discount: DiscountLike,
    what: str,
) -> Match:
    """`match_quotes`, where each parameter belongs to the name on which its quote is written."""
    parameters = guess.astype(float)
    errors = np.zeros(len(guess))
    first_model = build(parameters)
    rows_of: dict[Name, list[int]] = {}
    for row, quote in enumerate(quotes):
        rows_of.setdefault(quote.instrument.name, []).append(row)

    compiled = as_compiled(first_model)
    rate = Discount.read(discount, compiled)
    require_numbers(submodel(compiled, [*rows_of, *rate.names]), rate)

    def problem(names: list[Name]) -> tuple[list[int], list[Quote], Callable[[Array], Array]]:
        """The rows and quotes of some names, and their spreads while the other parameters stay."""
        rows = [row for name in names for row in rows_of[name]]
        own = [quotes[row] for row in rows]
        pricer = SingleNamePricer([quote.instrument for quote in own], first_model, discount)

        def spreads(trial: Array) -> Array:
            changed = parameters.copy()
            changed[rows] = trial
            return model_values(own, pricer(build(changed)))

        return rows, own, spreads

    for blocks in _generations(compiled, list(rows_of), rate.names):
        lone_names = [block[0] for block in blocks if len(block) == 1]
        if len(lone_names) > 1:
            rows, own, spreads = problem(lone_names)
            sizes = np.array([len(rows_of[name]) for name in lone_names])
            match, settled = _match_blocks(spreads, guess[rows], own, sizes)
            parameters[rows], errors[rows] = match
            matched = {name for name, is_settled in zip(lone_names, settled) if is_settled}
            blocks = [block for block in blocks if block[0] not in matched]

        for block in blocks:
            rows, own, spreads = problem(block)
            parameters[rows], errors[rows] = match_quotes(spreads, guess[rows], own, what)
    return Match(parameters, errors)


def _match_blocks(
    spreads: Callable[[Array], Array], guess: Array, quotes: Sequence[Quote], sizes: Array
) -> tuple[Match, Array]:
    """Match independent blocks of quotes, of the given sizes; and say which have settled.

    Negative contagion may take a rate below zero and so end the search. The blocks are then left
    unsettled, for `match_quotes` to name the quote.
    """
    market = market_values(quotes)
    scale = _sizes(market)
    unit = _sizes(guess)

    def gaps(x: Array) -> Array:
        relative = (spreads(x * unit) - market) / scale
        # A name that is in default has no spread. A constant gap leaves it unmatched.
        return np.where(np.isfinite(relative), relative, 1.0)

    upper = np.maximum(_LARGEST_SHARED_RATE / unit, 1.0)
    roots = roots_of_blocks(gaps, np.ones(len(quotes)), upper, sizes)
    return Match(roots.x * unit, roots.residual * scale), roots.settled


def _generations(
    compiled: CompiledModel, names: list[Name], discount_names: list[Name]
) -> list[list[list[Name]]]:
    """Blocks of names that act on each other, in generations that depend only on earlier ones.

    Every spread depends on the `discount_names`, whose states set the short rate.
    """
    if len(names) == 1:
        return [[names]]
    import networkx as nx

    influence = nx.DiGraph()
    influence.add_nodes_from(names)
    for name, parents in compiled.parents.items():
        influence.add_edges_from((parent, name) for parent in parents)
    for group in [node for node in influence if isinstance(node, Group)]:
        influence.add_edges_from((member, group) for member in group.names)
    influence.add_edges_from((source, name) for source in discount_names for name in names)

    # Only quoted names add depth, so that those under different factors are of one generation.
    blocks = nx.condensation(influence)
    block_of = blocks.graph["mapping"]
    quoted = {block_of[name] for name in names}
    depth: dict[int, int] = {}
    for block in nx.topological_sort(blocks):
        after = [depth[x] + 1 if x in quoted else depth[x] for x in blocks.pred[block]]
        depth[block] = max(after, default=0)

    generations: dict[int, dict[int, list[Name]]] = {}
    for name in names:
        block = block_of[name]
        generations.setdefault(depth[block], {}).setdefault(block, []).append(name)
    return [list(generations[level].values()) for level in sorted(generations)]
