"""Print formulas in the model's parameters, as text or LaTeX."""

import argparse
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import markovcredit as mc
from markovcredit._lib.display import latex_text, printable
from markovcredit._lib.typing import Name
from markovcredit.cli.options import add_model_arguments, load_model, names_given
from markovcredit.model.model import as_compiled

if TYPE_CHECKING:
    import sympy

_SUBJECTS = ("survival", "default-probability", "default-count", "generator", "matrix", "eigen")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's options."""
    add_model_arguments(parser)
    add = parser.add_argument
    add("--what", choices=_SUBJECTS, nargs="+", default=["survival"], help="default: survival")
    add("--names", nargs="+", help="whose survival or default; default: everyone's")
    add("--values", action="store_true", help="use the values under [parameters]")
    add("--format", choices=("text", "latex"), default="text", help="default: text")


def run(options: argparse.Namespace) -> str:
    """The text to print."""
    import sympy

    model = load_model(options, keep_symbols=not options.values)
    names = names_given(options, model) or as_compiled(model).require_obligors()
    found = [pair for what in options.what for pair in _formulas(model, what, names)]
    conditions = mc.symbolic.conditions([formula for _, formula in found])

    if options.format == "latex":
        lines = [rf"\[ \text{{{latex_text(title)}}} = {sympy.latex(x)} \]" for title, x in found]
        provisos = r", \quad ".join(map(sympy.latex, conditions))
        last_line = rf"\[ \text{{provided that }} {provisos} \]"
    else:
        lines = [f"{printable(title)} = {formula}" for title, formula in found]
        provisos = ", ".join(f"{condition.lhs} != {condition.rhs}" for condition in conditions)
        last_line = f"provided that {provisos}"

    if conditions:
        lines.append(last_line)
    return "\n".join(lines) + "\n"


def _formulas(
    model: mc.Model, what: str, names: Sequence[Name]
) -> Iterator[tuple[str, sympy.Basic]]:
    if what == "survival":
        for name in names:
            yield f"P({name} survives to t)", mc.symbolic.survival(model, name)
    elif what == "default-probability":
        for name in names:
            yield f"P({name} defaults by t)", mc.symbolic.default_probability(model, name)
    elif what == "default-count":
        for k, formula in enumerate(mc.symbolic.default_count(model)):
            yield f"P({k} defaults by t)", formula
    elif what == "generator":
        yield "Q", mc.symbolic.generator(model)
    elif what == "matrix":
        yield "P(t)", mc.symbolic.transition_matrix(model)
    else:
        yield from zip(("B", "D", "B_inv"), mc.symbolic.eigendecomposition(model))
