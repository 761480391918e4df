"""Decomposition-invariant conditional gradients."""

from typing import Any

import jax.numpy as jnp

from jaxshadow._numerics.algebra import divide, max_norm, ratio_test
from jaxshadow._numerics.status import Status, as_status
from jaxshadow._solve.line_search import ray, search
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem, Step
from jaxshadow._solve.solvers.frank_wolfe import VertexSolver


class DICG(VertexSolver):
    """Pairwise steps from the worst vertex of the point's face (Garber and Meshi, 2016).

    A second LMO call finds that vertex, so none are stored. This needs a set {x ≥ 0, Ax = b}
    whose vertices have entries 0 and r: `Simplex`, `FlowPolytope`, `Birkhoff`, or a `Stack` or
    `Product` of them. Any other set is a `ValueError`.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.DICG()).x.tolist()
    [1.0, 0.0]
    """

    def init(self, problem: Problem) -> Any:
        if not problem.polytope.is_standard_form:
            raise ValueError(
                "DICG needs a set {x ≥ 0, Ax = b} whose vertices have entries 0 and r: a Simplex, "
                "FlowPolytope or Birkhoff, or a Stack or Product of them. This set is not known "
                "to be one. Use PairwiseFrankWolfe or ShadowCG."
            )
        return ()

    def _move(self, problem: Problem, position: Position, state: Any) -> Step:
        x, _, gradient = position.sample
        reward = jnp.where(x > 0, gradient, 0)
        reward = divide(reward, max_norm(reward))
        # One entry outside the support costs more than any choice within it can gain.
        penalty = 1 + jnp.sum(jnp.abs(reward))
        worst = problem.polytope.best_vertex(jnp.where(x > 0, -reward, penalty))

        direction = jnp.where(position.gap > 0, position.vertex - worst, 0)
        line = ray(problem, position.sample, direction, ratio_test(x, -direction, 0))
        move = search(problem, line)
        return Step(
            sample=move.sample,
            face=position.face,
            state=state,
            slope=jnp.abs(line.slope),
            counts=tally(gradients=move.evaluations, lmo_calls=1, frank_wolfe_steps=1),
            status=as_status(Status.SUCCESS),
        )
