"""Frank-Wolfe with away steps."""

import jax.numpy as jnp

from jaxshadow._numerics.algebra import divide, inner, select
from jaxshadow._numerics.inputs import as_size
from jaxshadow._numerics.record import static
from jaxshadow._numerics.status import Status, as_status
from jaxshadow._solve.line_search import Line, chord, search
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem, Step
from jaxshadow._solve.solvers.frank_wolfe import VertexSolver
from jaxshadow._solve.vertex_buffer import VertexBuffer


class BufferedSolver(VertexSolver):
    """A solver whose state is its point as a combination of vertices."""

    max_vertices: int | None = static()

    def __init__(self, max_vertices: int | None = None) -> None:
        self.max_vertices = (
            None if max_vertices is None else as_size(max_vertices, "max_vertices", least=2)
        )

    def init(self, problem: Problem) -> VertexBuffer:
        return VertexBuffer.of(problem.start.x, self.max_vertices)


class AwayFrankWolfe(BufferedSolver):
    """Move toward the best vertex, or away from the worst one in use if that gains more.

    The point is kept as a convex combination of vertices, each held once. A start that is no
    vertex counts as one until its weight is gone. The rate is linear for a strongly convex
    objective (Lacoste-Julien and Jaggi, 2015). With no best vertex, the status is `UNBOUNDED`.

    Args:
        max_vertices: the size of the buffer, which must be static. The default is 2n + 64 for
            n entries, less for n above 2,800. When it is full, the two lightest members are
            replaced by their weighted mean. The point stays where it is and the solve goes on,
            but the linear rate is no longer assured.

    >>> objective = js.Quadratic(jnp.eye(3), [-1.0, -1.0, 1.0])
    >>> js.solve(objective, js.Simplex(3), solver=js.AwayFrankWolfe()).x.round(3).tolist()
    [0.5, 0.5, 0.0]
    """

    def _move(self, problem: Problem, position: Position, state: VertexBuffer) -> Step:
        here = position.sample
        state, slot = state.admit(position.vertex)
        away = state.away(here.gradient)
        # This is the direction x − atom, scaled so that it magnifies no error in x.
        direction = away.rest - away.atom
        slope = inner(here.gradient, direction)
        away_gap = -slope * away.rest_weight
        retreats = away_gap > position.gap
        line = select(
            retreats,
            Line(here, direction, slope, away.weight, problem.polytope.clip(away.rest)),
            chord(here, position.vertex, -position.gap),
        )
        move = search(problem, line)

        shifted = state.weights * (1 + divide(move.length, away.rest_weight))
        shifted = shifted.at[away.slot].set(away.weight - move.length)
        advanced = (state.weights * (1 - move.length)).at[slot].add(move.length)
        return Step(
            sample=move.sample,
            face=position.face,
            state=state._replace(weights=jnp.where(retreats, shifted, advanced)),
            slope=jnp.maximum(away_gap, position.gap),
            counts=tally(gradients=move.evaluations, frank_wolfe_steps=1),
            status=as_status(Status.SUCCESS),
        )
