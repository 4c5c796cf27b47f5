"""To come."""

from markovcredit.errors import MethodError
from markovcredit.portfolio.engine import Engine, Job
from markovcredit.reduction.plan import Node


def plan_conditional(job: Job) -> Node[Engine]:
    """The plan."""
    raise MethodError("not built")
