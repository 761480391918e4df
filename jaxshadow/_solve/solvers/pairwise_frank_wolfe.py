"""Frank-Wolfe with pairwise steps."""

import jax.numpy as jnp

from jaxshadow._numerics.algebra import inner
from jaxshadow._numerics.status import Status, as_status
from jaxshadow._solve.line_search import Line, search
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem, Step
from jaxshadow._solve.solvers.away_frank_wolfe import BufferedSolver
from jaxshadow._solve.vertex_buffer import VertexBuffer


class PairwiseFrankWolfe(BufferedSolver):
    """Move weight from the worst vertex in use to the best one (Lacoste-Julien and Jaggi, 2015).

    Args:
        max_vertices: as for `AwayFrankWolfe`, whose rules for the start, for a full buffer and
            for an unbounded set hold here too.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.PairwiseFrankWolfe()).x.tolist()
    [1.0, 0.0]
    """

    def _move(self, problem: Problem, position: Position, state: VertexBuffer) -> Step:
        here = position.sample
        state, slot = state.admit(position.vertex)
        away = state.away(here.gradient)
        direction = position.vertex - away.atom
        slope = jnp.where(position.gap > 0, inner(here.gradient, direction), 0)
        share = away.weight / (away.weight + away.rest_weight)
        end = problem.polytope.clip((1 - share) * away.rest + share * position.vertex)
        move = search(problem, Line(here, direction, slope, away.weight, end))

        weights = state.weights.at[away.slot].set(away.weight - move.length)
        return Step(
            sample=move.sample,
            face=position.face,
            state=state._replace(weights=weights.at[slot].add(move.length)),
            slope=jnp.abs(slope),
            counts=tally(gradients=move.evaluations, frank_wolfe_steps=1),
            status=as_status(Status.SUCCESS),
        )
