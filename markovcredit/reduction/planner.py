"""The one planner: it takes a question apart as far as it can, and solves what is left.

A reduction is a function ``(compiled, question, plan)``. If it applies, it calls `plan` on the
smaller questions and returns the node that combines their answers; if not, it returns None.
Combining only adds and multiplies probabilities, so small ones keep their relative accuracy.
"""

from collections.abc import Collection
from typing import Any

from markovcredit._lib.cost import Cost, require_affordable
from markovcredit._lib.time_grid import TimeGrid
from markovcredit._lib.typing import Name
from markovcredit.reduction.common_shocks import mix_shocks
from markovcredit.reduction.conditioning import condition
from markovcredit.reduction.finite_state_projection import truncate
from markovcredit.reduction.lumping import lump
from markovcredit.reduction.mixing import hold, mix
from markovcredit.reduction.pairwise import cover_pairs, exchange_pairs
from markovcredit.reduction.plan import Node, known
from markovcredit.reduction.pruning import prune
from markovcredit.reduction.questions import Planner, Question, is_small
from markovcredit.reduction.splitting import split
from markovcredit.reduction.stopping import stop
from markovcredit.statespace.compiled_model import CompiledModel
from markovcredit.statespace.generator import too_many_states_cure

# For more names, planning itself takes a time worth counting: at least this long for each.
_MANY_NAMES = 1000
_SECONDS_A_NAME = 3e-6


def _restate(compiled: CompiledModel, question: Question, plan: Planner) -> Node[Any] | None:
    """Ask the first of a question's own restatements that is less work than solving it."""
    for node in question.restatements(compiled, plan):
        if node.work < compiled.size:
            return node
    return None


# The first that applies is taken, and what it leaves is planned from the top again.
ALWAYS_TRIED = (prune, condition)
REDUCTIONS = (
    *ALWAYS_TRIED,
    hold,
    split,
    mix_shocks,
    mix,
    lump,
    exchange_pairs,
    cover_pairs,
    _restate,
    truncate,
    stop,
)


def plan(compiled: CompiledModel, question: Question) -> Node[Any]:
    """How to answer a question about a model by the least work."""
    if len(compiled.components) > _MANY_NAMES and question.sampling is None:
        # Under a short time limit, a large book is given up before any reduction looks at it.
        names = len(compiled.components)
        task = f"planning {names:,} names"
        require_affordable([Cost(task, too_many_states_cure(), _SECONDS_A_NAME * names)])

    reductions = ALWAYS_TRIED if is_small(compiled) or compiled.parameters else REDUCTIONS
    for reduction in reductions:
        if node := reduction(compiled, question, plan):
            break
    else:
        node = question.solve(compiled)
    return node.with_warning(question.warning(compiled))


class _Submodel(Question):
    def solve(self, compiled: CompiledModel) -> Node[CompiledModel]:
        return known(compiled)


def smallest_model(compiled: CompiledModel, names: Collection[Name]) -> CompiledModel:
    """The smallest model that can be found in which `names` have the same paths."""
    node: Node[CompiledModel] = plan(compiled, _Submodel(names, TimeGrid.read(0, 0), "auto"))
    return node.run()
