"""The agencies' rating scales.

`S_AND_P`, `MOODYS` and `FITCH` list the long-term grades, best first, and then ``"D"``.
"""

from collections.abc import Hashable

from markovcredit.ratings.labels import DEFAULT, LETTERS, MOODYS_LETTERS, is_moodys, rank

__all__ = ["FITCH", "MOODYS", "S_AND_P", "letter_grade"]

# AA to CCC have notches. CCC is also the last letter grade, which takes in CC and C.
_CCC = LETTERS.index("CCC")
_NOTCHED = slice(LETTERS.index("AA"), _CCC + 1)

S_AND_P = (
    "AAA",
    *(x + notch for x in LETTERS[_NOTCHED] for notch in ("+", "", "-")),
    "CC",
    "C",
    DEFAULT,
)
FITCH = S_AND_P
MOODYS = (
    "Aaa",
    *(x + notch for x in MOODYS_LETTERS[_NOTCHED] for notch in "123"),
    "Ca",
    "C",
    DEFAULT,
)


def letter_grade(label: Hashable) -> Hashable:
    """A rating without its notch. Everything from CCC, or Caa, down to C is one grade.

    Parameters
    ----------
    label : str
        A rating, such as ``"BBB-"``. One that is on no agency's scale comes back as it is.

    Returns
    -------
    str
        The letter grade, in the same agency's spelling.

    Examples
    --------
    >>> [letter_grade(x) for x in ("BBB-", "Baa3", "CC", "Ca", "D")]
    ['BBB', 'Baa', 'CCC', 'Caa', 'D']
    """
    number = rank(label)
    if number is None:
        return label
    # Only their case tells Aaa and Aa from AAA and AA.
    letters = MOODYS_LETTERS if is_moodys(label) or str(label) in ("Aaa", "Aa") else LETTERS
    letter = (number + 1) // 3
    return letters[min(letter, _CCC)]
