"""The conditions under which a formula holds."""

import sympy

from markovcredit.errors import InputError


def conditions(formula: object) -> list[sympy.Ne]:
    """What must hold for no denominator of a formula to vanish.

    Where one fails, put the equality into the model with `Model.subs` and ask again.

    Parameters
    ----------
    formula : sympy expression or Matrix, or several
        Any result of this module.

    Returns
    -------
    list of sympy.Ne
        Without those that the symbols' own assumptions, such as ``positive=True``, settle.

    Examples
    --------
    >>> a, b = sympy.symbols("a b", positive=True)
    >>> conditions(a / (a - b) + 1 / (a + b))
    [Ne(a, b)]
    """
    waiting = [formula]
    seen = set()
    found = set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, sympy.MatrixBase | list | tuple):
            waiting.extend(item)
            continue
        if not isinstance(item, sympy.Basic):
            raise InputError(f"conditions takes a sympy formula, not {type(item).__name__}")
        if item in seen:
            continue
        seen.add(item)

        # A denominator inside a sum over roots holds a root, so it is no condition on the symbols.
        if not isinstance(item, sympy.RootSum):
            waiting.extend(item.args)
        if item.is_Pow and item.exp.is_negative and item.base.free_symbols:
            found.add(_nonzero(item.base))
    return sorted(found - {sympy.true}, key=sympy.default_sort_key)


def _nonzero(denominator: sympy.Expr) -> sympy.Basic:
    """The condition that a denominator is not zero, with no minus sign on either side."""
    if denominator.is_zero is False:
        return sympy.true

    terms = sympy.Add.make_args(denominator)
    added = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    subtracted = sympy.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    if added.is_number:
        return sympy.Ne(subtracted, added, evaluate=False)
    return sympy.Ne(added, subtracted, evaluate=False)
