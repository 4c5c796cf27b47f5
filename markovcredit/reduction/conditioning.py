"""``method="conditional"``: conditioning on the paths of the drivers.

E[f] = E[E[f | the drivers' paths]], and given those the other names are independent. The outer mean
is over sampled paths, so this is the one reduction that is asked for by name and returns its error.

Reference: Bielecki and Rutkowski (2003), Dependent defaults and credit migrations.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from markovcredit._lib.sampling import Sampling, Seed
from markovcredit._lib.validation import require_known
from markovcredit.errors import InputError, MethodError, keyword
from markovcredit.independence.drivers import find_drivers
from markovcredit.reduction.given_paths import Replicates, plan_replicates
from markovcredit.reduction.plan import Node, plan_with_other_cure, plan_within
from markovcredit.reduction.questions import Means, Pairs, Planner, Question, Sum, is_small
from markovcredit.solvers.forward import METHODS
from markovcredit.statespace.compiled_model import CompiledModel

# Where no paths are needed, the exact reductions may take this long. Beyond it the cases are
# quicker: they are exact too, unless there are shocks.
_EXACT_SECONDS = 1.0
# About what a tree of paths takes for each of its roots.
_BYTES_A_PATH = 400


def condition(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Integrate over the paths of the drivers, if the question has a `sampling`."""
    if question.sampling is None:
        return None
    compiled.require_numbers()
    if not isinstance(question, Sum | Pairs | Means):
        return question.given_paths(find_drivers(compiled, question.cure), question.sampling)

    def exactly() -> Node[Replicates[Any]]:
        return plan(compiled, replace(question, sampling=None)).then(Replicates.exact)

    try:
        drivers = find_drivers(compiled, question.cure)
    except MethodError:
        # Pruning may have left nothing but drivers, as it does for a question about one of them.
        if is_small(compiled):
            return exactly()
        raise
    if not drivers.need_paths:
        if compiled.has_functions:
            return exactly()
        if quick := plan_within(_EXACT_SECONDS, exactly):
            return quick
    return plan_replicates(drivers, question, question.sampling)


def read_method(
    method: str, paths: int | None, seed: Seed, executor: Executor | None = None
) -> tuple[str, Sampling | None]:
    """The solver that a user's options ask for; and the sampling, if the method is conditional."""
    require_known("method", method, (*METHODS, "conditional"))
    if method == "conditional":
        return "auto", Sampling.read(paths, seed, executor, path_bytes=_BYTES_A_PATH)

    Sampling.read(paths, seed, executor, path_bytes=0)
    for option, value in {"paths": paths, "executor": executor}.items():
        if value is not None:
            raise InputError(
                f"{option}= is for method='conditional', and the method is {method!r}",
                cure=f"pass method='conditional', or leave {option}= out",
            )
    return method, None


def plan_or_offer[T](
    make_plan: Callable[[Sampling | None], Node[T]], sampling: Sampling | None
) -> Node[T]:
    """The plan of a function that takes ``method="conditional"``, by the method asked for.

    If an exact plan is too large, it offers that method, once it has seen that it would work.
    """
    if sampling:
        return make_plan(sampling)

    def cure() -> str:
        if not plan_within(math.inf, partial(make_plan, Sampling())):
            return ""
        return (
            f"use {keyword('method', 'conditional')}, which integrates over the paths of the few "
            "factors or firms that act on the others and gives a standard error"
        )

    return plan_with_other_cure(cure, partial(make_plan, None))
