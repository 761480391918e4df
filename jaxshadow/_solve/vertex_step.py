"""The Frank-Wolfe step."""

from typing import Any

from jaxshadow._numerics.algebra import divide, norm
from jaxshadow._numerics.status import Status, as_status
from jaxshadow._solve.line_search import chord, search
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem, Step


def vertex_step(problem: Problem, position: Position, state: Any) -> Step:
    """A line search toward the position's vertex. The state is passed through."""
    line = chord(position.sample, position.vertex, -position.gap)
    move = search(problem, line)
    return Step(
        sample=move.sample,
        face=position.face,
        state=state,
        slope=divide(position.gap, norm(line.direction)),
        counts=tally(gradients=move.evaluations, frank_wolfe_steps=1),
        status=as_status(Status.SUCCESS),
    )
