"""Projected gradient descent."""

from typing import Any

from jax import Array

from jaxshadow._numerics.algebra import max_norm
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._solve.gradient_step import first_smoothness, gradient_step
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import AbstractSolver, Position, Problem, Step, as_positive


class ProjectedGradient(AbstractSolver):
    """Step to project(x − gradient/L), with the same search for L as `ShadowWalk`.

    An L-smooth objective falls all the way along the chord to that point, so this is also where
    a line search on the chord ends.

    Args:
        lipschitz: L, if it is known. It is estimated otherwise, and raised if it proves too low.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.ProjectedGradient()).x.tolist()
    [1.0, 0.0]
    """

    lipschitz: Array | None

    def __init__(self, *, lipschitz: Any = None) -> None:
        self.lipschitz = None if lipschitz is None else as_positive(lipschitz, "lipschitz")

    def init(self, problem: Problem) -> Array:
        return first_smoothness(problem, self.lipschitz)

    def step(self, problem: Problem, position: Position, state: Array) -> Step:
        jump = gradient_step(problem, position, state, may_lower=self.lipschitz is None)
        return Step(
            sample=jump.sample,
            face=jump.face,
            state=jump.next_smoothness,
            slope=max_norm(jump.sample.x - position.sample.x) * jump.smoothness,
            counts=tally(gradients=jump.trials, projections=jump.trials),
            status=first_failure((~jump.accepted, Status.STALLED)),
        )
