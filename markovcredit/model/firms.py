"""The firms of a book."""

import math
from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from markovcredit._lib.caller import warn
from markovcredit._lib.typing import Array, Name
from markovcredit._lib.validation import require_distinct
from markovcredit.errors import DataWarning, InputError, listed, located
from markovcredit.model.book import book_column, book_names
from markovcredit.model.chain import Chain, as_chain
from markovcredit.model.drafts import FIRM_STATES
from markovcredit.model.entities import Firm, RatedFirm
from markovcredit.rates import Steps
from markovcredit.ratings.labels import DEFAULT, is_default, is_withdrawn
from markovcredit.ratings.matching import matching_grade
from markovcredit.ratings.state_roles import is_letter_d, pds_make_d_a_grade, runs_past_d

# No intensity gives a PD of 1, so such a name starts in default, and this rate is never used.
_DEFAULTED = Chain({FIRM_STATES: 1.0})


def firms(book: pd.DataFrame, chain: Chain | Steps | None = None) -> list[Firm | RatedFirm]:
    r"""A firm for each row of a book.

    Given a chain, a row with a ``rating`` is a `RatedFirm`. Any other row is a `Firm` with the
    intensity of its ``pd``, so leave the chain out to use the PDs of a book that has both. A
    rating of D or a PD of 1 starts the name in default, whatever the other says, and its loss is
    then certain. D is a grade like any other where the ratings run on to E, or `read_portfolio`
    has found it to be one. NR is no rating.

    Parameters
    ----------
    book : DataFrame
        By name, with a ``rating`` or a one-year ``pd`` in each row, as `read_portfolio` gives.
    chain : Chain or Steps of chains, optional
        How ratings migrate. One that is not among its states goes to the grade that takes it in:
        BBB- and Baa3 to BBB, and CC to a last grade of CCC.

    Returns
    -------
    list of Firm and RatedFirm
        In the order of the rows.

    Notes
    -----
    A one-year PD :math:`p` becomes the constant default intensity

    .. math:: \lambda = -\log(1 - p).

    Examples
    --------
    >>> chain = Chain({("A", "BBB"): 0.1, ("BBB", "D"): 0.02})
    >>> book = pd.DataFrame({"rating": ["Baa3", None], "pd": [None, 0.5]}, ["X", "Y"])
    >>> firms(book, chain)
    [RatedFirm('X', <Chain of 3 states>, 'BBB'), Firm('Y', 0.693...)]
    """
    names = book_names(book)
    scale = None if chain is None else as_chain(chain, "the chain")
    if "rating" not in book and "pd" not in book:
        raise InputError(
            f"the book has no column 'rating' or 'pd': its columns are {listed(book.columns)}"
        )

    pds = np.full(len(names), np.nan)
    if "pd" in book:
        is_empty = _is_empty(book, "pd")
        pds = np.where(is_empty, np.nan, book_column(book, "pd", maximum=1.0, missing=0.0))
    ratings = _ratings(book)
    is_grade = grades_named_as_default(book)

    grades: dict[Hashable, Hashable] = {}
    found: list[Firm | RatedFirm] = []
    for row, (name, rating, p) in enumerate(zip(names, ratings, pds.tolist())):
        if rating not in grades:
            with located(row_place(row, name)):
                grades[rating] = grade_of(rating, scale, is_grade)
        grade = grades[rating]
        if chain is not None and scale is not None and grade is not None:
            defaulted = p == 1 and scale.default is not None
            found.append(RatedFirm(name, chain, scale.default if defaulted else grade))
        elif p == 1 or grade is not None:
            found.append(RatedFirm(name, _DEFAULTED, _DEFAULTED.default))
        elif not math.isnan(p):
            # Subtracting from zero keeps a PD of 0 from giving -0.0.
            found.append(Firm(name, 0.0 - math.log1p(-p)))
        elif rating is None or is_withdrawn(rating):
            raise InputError(
                f"{row_place(row, name)} has no rating and no pd", cure="give it one of them"
            )
        else:
            raise InputError(
                f"{row_place(row, name)} has a rating and no pd",
                cure="give the chain by which it migrates",
            )
    return found


def row_place(row: int, name: Name) -> str:
    """A row, for a message."""
    return f"row {row + 1} of the book ({name!r})"


def _is_empty(book: pd.DataFrame, column: str) -> Array:
    require_distinct("the book's column", [x for x in book.columns if x == column])
    return book[column].isna().to_numpy()


def _ratings(book: pd.DataFrame) -> list[Hashable]:
    if "rating" not in book:
        return [None] * len(book)

    ratings: list[Hashable] = []
    for is_empty, cell in zip(_is_empty(book, "rating"), book["rating"].tolist()):
        if is_empty:
            ratings.append(None)
        else:
            ratings.append(cell if isinstance(cell, Hashable) else str(cell))
    return ratings


def grades_named_as_default(book: pd.DataFrame) -> Callable[[Hashable], bool]:
    """A test for the ratings of a book that are grades, though their names say default."""
    # `read_portfolio` records which label it took for default, or False for none.
    if "default" in book.attrs:
        default = book.attrs["default"]
        if default is False:
            return is_default
        return lambda rating: is_default(rating) and default != DEFAULT and is_letter_d(rating)

    columns = [book[x] for x in ("rating", "origination_rating") if x in book]
    labels = {x for column in columns for x in column.dropna().astype(str).unique()}
    if runs_past_d(labels):
        return is_letter_d

    rated_d = [x for x in labels if is_letter_d(x)]
    if rated_d and "rating" in book and "pd" in book:
        pds = pd.to_numeric(book["pd"][book["rating"].isin(rated_d)], errors="coerce")
        if pds_make_d_a_grade([x for x in labels if not is_withdrawn(x)], pds.astype(float)):
            warn(
                "the rating D is taken for default, though its PDs are small; if it is a grade, "
                "pass the book through read_portfolio(book, default=False)",
                DataWarning,
            )
    return lambda _: False


def grade_of(
    rating: Hashable, chain: Chain | None, is_grade: Callable[[Hashable], bool]
) -> Hashable:
    """The state that a rating stands for, or None. Without a chain, only default stands for one."""
    if rating is None or rating == "" or is_withdrawn(rating):
        return None
    means_default = is_default(rating) and not is_grade(rating)
    if chain is None:
        return rating if means_default else None
    if is_grade(rating) and rating == chain.default:
        warn(
            f"the rating {rating!r} is a grade in the book, but default in the chain, so those "
            "rows start in default; give a chain on the book's own scale",
            DataWarning,
        )
    if rating in chain.states:
        return matching_grade(rating, chain.states)
    if is_grade(rating):
        raise InputError(
            f"the rating {rating!r} is a grade in the book, and the chain has none so named",
            cure="give a chain on the book's own scale",
        )
    if means_default and chain.default is not None:
        return chain.default
    return matching_grade(rating, chain.states)
