"""A plan: a tree of reductions with a solve at each leaf, which is costed whole and then run."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import wraps
from typing import Any, get_args

from markovcredit._lib.caller import warn
from markovcredit._lib.cost import Cost, require_affordable, time_limit
from markovcredit._lib.time_grid import TimeGrid
from markovcredit.errors import AccuracyWarning, MethodError, TooLargeError

# Sums of work stay finite floats, though a model may have 2^10,000 states.
_MOST_WORK = 1e300


@dataclass(frozen=True, eq=False)
class Node[T]:
    """A step that makes its answer from those of its `children`.

    `combine` gets them as an iterator, so a child is run only when its answer is asked for.
    """

    children: Sequence[Node[Any]]
    combine: Callable[[Iterator[Any]], T]
    reduction: str = ""
    """Its lines in `Plan.reductions`."""
    costs: Callable[[], Iterable[Cost]] = tuple
    """Those of this step alone. They are worked out on demand: most plans are only compared."""
    _: KW_ONLY
    printed: str = ""
    """Better words for `reduction`, which programs match on and so cannot change."""
    warning: str = ""
    """Why its answer may mislead. Of all those in a plan, `answer` issues the first."""
    other_cure: Callable[[], str] = str
    """Asked only if the plan is too large: what to offer before the planner's own cure."""
    own_work: float = 0
    """About how many states this step alone solves."""

    @property
    def work(self) -> float:
        """About how many states it solves, by which two plans for one question are compared."""
        return self.own_work + sum(child.work for child in self.children)

    def run(self, times: TimeGrid | None = None) -> T:
        """The answer; at other `times` than were planned for, if those are given."""
        return self.combine(child.run(times) for child in self.children)

    def answer(self) -> T:
        """The answer of a whole plan; or `TooLargeError`, before any of it is run."""
        self.require_affordable(self.all_costs())
        for node in self.walk():
            if node.warning:
                warn(node.warning, AccuracyWarning)
                break
        return self.run()

    def require_affordable(self, costs: Iterable[Cost]) -> None:
        """Raise unless its `costs` can be afforded."""
        try:
            require_affordable(costs)
        except TooLargeError as error:
            cures = (node.other_cure() for node in self.walk())
            raise _offering(next(filter(None, cures), ""), error) from None

    def all_costs(self) -> Iterator[Cost]:
        """Those of the step itself, and of all beneath it."""
        for node in self.walk():
            yield from node.costs()

    def repeated_costs(self, count: int) -> Iterator[Cost]:
        """The time that it takes to run a plan like this so many more times."""
        for cost in self.all_costs():
            yield Cost(f"{cost.task}, {count:,} times,", cost.cure, count * cost.seconds)

    def then[U](self, label: Callable[[T], U]) -> Node[U]:
        """The plan whose answer is `label` of this one's."""
        return Node([self], lambda answers: label(next(answers)))

    def with_warning(self, warning: str) -> Node[T]:
        """The same plan, with this warning unless it is empty."""
        return replace(self, warning=warning) if warning else self

    def walk(self) -> Iterator[Node[Any]]:
        """The step itself, and all beneath it."""
        yield self
        for child in self.children:
            yield from child.walk()


class _Times(Node[TimeGrid]):
    """The times that a leaf is solved at: those planned for, unless it is run at others."""

    def run(self, times: TimeGrid | None = None) -> TimeGrid:
        return times or super().run()


def solve[T](
    solver: Callable[[TimeGrid], T],
    times: TimeGrid,
    costs: Callable[[], Iterable[Cost]],
    work: float,
    reduction: str = "",
) -> Node[T]:
    """A leaf, which calls `solver` with the times."""
    return Node(
        [_Times((), lambda _: times)],
        lambda answers: solver(next(answers)),
        reduction=reduction,
        costs=costs,
        own_work=min(work, _MOST_WORK),
    )


def known[T](answer: T) -> Node[T]:
    """The plan of an answer that needs no solve."""
    return Node((), lambda _: answer)


def plan_within[T](seconds: float, make_plan: Callable[[], Node[T]]) -> Node[T] | None:
    """A plan, if its method applies and is expected to take no longer."""
    with suppress(MethodError, TooLargeError), time_limit(seconds):
        node = make_plan()
        require_affordable(node.all_costs())
        return node
    return None


def plan_with_cure[T](cure: str, make_plan: Callable[[], Node[T]]) -> Node[T]:
    """A plan that offers this cure if it is too large, in place of the planner's own."""

    def curing[U](node: Node[U]) -> Node[U]:
        return replace(
            node,
            children=[curing(child) for child in node.children],
            costs=lambda: (cost._replace(cure=cure) for cost in node.costs()),
        )

    try:
        return curing(make_plan())
    except TooLargeError as error:
        raise TooLargeError(error.problem, cure=cure) from None


def plan_with_other_cure[T](cure: Callable[[], str], make_plan: Callable[[], Node[T]]) -> Node[T]:
    """A plan that asks for one more `cure` if it is too large. That may be empty."""
    try:
        return replace(make_plan(), other_cure=cure)
    except TooLargeError as error:
        raise _offering(cure(), error) from None


def _offering(cure: str, error: TooLargeError) -> TooLargeError:
    return TooLargeError(error.problem, cure=f"{cure}; or {error.cure}") if cure else error


def planned[**P, T](make_plan: Callable[P, Node[T]]) -> Callable[P, T]:
    """A public question, from the function that plans it, which `explain` finds as `_plan`."""

    @wraps(make_plan)
    def question(*arguments: P.args, **options: P.kwargs) -> T:
        return make_plan(*arguments, **options).answer()

    # help() should show the type of the answer, not of its plan.
    annotations = make_plan.__annotations__
    (annotations["return"],) = get_args(annotations["return"])
    question.__annotations__ = annotations
    vars(question)["_plan"] = make_plan
    return question
