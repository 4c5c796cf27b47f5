"""Conditional-Markov representations, changes of measure and partial information.

This is section 2 of Bielecki and Rutkowski (2003), and the survival measure, for any model. An
answer is a sympy formula where the model or a time has symbols, and numbers otherwise.
"""

from markovcredit.conditional.along_path import path_matrix
from markovcredit.conditional.discount import exit_rate, expected_discount, intensity
from markovcredit.conditional.markov import is_markov, marginal_chain
from markovcredit.conditional.measures import (
    decouple,
    reference_measure,
    survival_measure,
)
from markovcredit.conditional.observation import observe
from markovcredit.conditional.path_density import likelihood_ratio
from markovcredit.conditional.transitions import (
    default_probability,
    generator,
    transition_matrix,
)

__all__ = [
    "decouple",
    "default_probability",
    "exit_rate",
    "expected_discount",
    "generator",
    "intensity",
    "is_markov",
    "likelihood_ratio",
    "marginal_chain",
    "observe",
    "path_matrix",
    "reference_measure",
    "survival_measure",
    "transition_matrix",
]
