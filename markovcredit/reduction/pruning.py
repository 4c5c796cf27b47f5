"""Dropping the names that cannot influence those asked about.

A set of components that holds every source of its own rates is a Markov chain by itself.
"""

from typing import Any

from markovcredit.reduction.plan import Node
from markovcredit.reduction.questions import Planner, Question
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.dependencies import submodel


def prune(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Keep the names asked about, and their ancestors."""
    part = submodel(compiled, question.names)
    if part is compiled:
        return None
    kept = f"{len(part.names)} of {len(compiled.names)} names"
    return Node([plan(part, question)], next, f"keep the {kept} that can influence the answer")
