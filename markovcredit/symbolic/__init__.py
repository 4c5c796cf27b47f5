"""The same questions, answered with sympy formulas.

Floats are read as the decimals typed. A formula holds wherever its denominators are not zero:
`conditions` lists them, and `Model.subs` gives the limiting case.

>>> import sympy, markovcredit as mc
>>> a1, a2, b1, b2 = sympy.symbols("a1 a2 b1 b2")
>>> model = mc.Model.from_matrix([[a1, a2], [b2, b1]], ["A", "B"])
>>> survival(model, "A")
a2*exp(-t*(a1 + b1))/(a2 - b1) - b1*exp(-t*(a1 + a2))/(a2 - b1)
>>> conditions(survival(model, "A"))
[Ne(a2, b1)]
>>> survival(model.subs({a2: b1}), "A")
(b1*t + 1)*exp(-t*(a1 + b1))
"""

from markovcredit.symbolic.defaults import (
    default_count,
    default_probability,
    joint_density,
    joint_survival,
    survival,
)
from markovcredit.symbolic.degeneracy import conditions
from markovcredit.symbolic.matrices import (
    eigendecomposition,
    generator,
    resolvent,
    series,
    transition_matrix,
)
from markovcredit.symbolic.piecewise import s, t

__all__ = [
    "conditions",
    "default_count",
    "default_probability",
    "eigendecomposition",
    "generator",
    "joint_density",
    "joint_survival",
    "resolvent",
    "s",
    "series",
    "survival",
    "t",
    "transition_matrix",
]
