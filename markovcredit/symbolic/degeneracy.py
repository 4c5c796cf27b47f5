"""The conditions under which a formula holds."""

from typing import Any

import sympy

from markovcredit.errors import InputError


def conditions(formula: Any) -> list[sympy.Ne]:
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
    waiting, seen, found = [formula], set(), set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, sympy.MatrixBase | list | tuple):
            waiting.extend(item)
        elif not isinstance(item, sympy.Basic):
            raise InputError(f"conditions takes a sympy formula, not {type(item).__name__}")
        elif item not in seen:
            seen.add(item)
            # A denominator that holds a root of a sum over roots is no condition on the symbols.
            waiting.extend(() if isinstance(item, sympy.RootSum) else item.args)
            if item.is_Pow and item.exp.is_negative and item.base.free_symbols:
                found.add(_unequal(item.base))
    return sorted(found - {sympy.true}, key=sympy.default_sort_key)


def _unequal(denominator: Any) -> Any:
    if denominator.is_zero is False:
        return sympy.true
    terms = sympy.Add.make_args(denominator)
    right = sympy.Add(*(-term for term in terms if term.could_extract_minus_sign()))
    left = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    return sympy.Ne(*((right, left) if left.is_number else (left, right)), evaluate=False)
