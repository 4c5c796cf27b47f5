"""The agencies' rating scales.

`S_AND_P`, `MOODYS` and `FITCH` list the long-term grades, best first, and then ``"D"``.
"""

from collections.abc import Hashable

from markovcredit.ratings import labels as spelling

__all__ = ["FITCH", "MOODYS", "S_AND_P", "letter_grade"]

S_AND_P = (
    "AAA",
    *(x + notch for x in spelling.LETTERS[1:7] for notch in ("+", "", "-")),
    "CC",
    "C",
    spelling.DEFAULT,
)
FITCH = S_AND_P
MOODYS = (
    "Aaa",
    *(x + notch for x in spelling.MOODYS_LETTERS[1:7] for notch in "123"),
    "Ca",
    "C",
    spelling.DEFAULT,
)


def letter_grade(label: Hashable) -> Hashable:
    """A rating without its notch. Everything from CCC, or Caa, down to C is one grade.

    Parameters
    ----------
    label : str
        One that is on no agency's scale comes back as it is.

    Returns
    -------
    str

    Examples
    --------
    >>> [letter_grade(x) for x in ("BBB-", "Baa3", "CC", "Ca", "D")]
    ['BBB', 'Baa', 'CCC', 'Caa', 'D']
    """
    if (number := spelling.rank(label)) is None:
        return label
    moodys = spelling.is_moodys(label) or str(label) in spelling.MOODYS_LETTERS[:2]
    return (spelling.MOODYS_LETTERS if moodys else spelling.LETTERS)[min((number + 1) // 3, 6)]
