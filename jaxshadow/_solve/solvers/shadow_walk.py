"""Shadow-Walk."""

from typing import Any

from jax import Array

from jaxshadow._numerics.record import static
from jaxshadow._solve.gradient_step import first_smoothness
from jaxshadow._solve.solver import AbstractSolver, Position, Problem, Step, as_positive
from jaxshadow._solve.trace_opt import trace_opt


class TracingSolver(AbstractSolver):
    """A solver that is built on Trace-Opt. Its state is the estimate of L."""

    lipschitz: Array | None
    walk: bool = static()

    def __init__(self, *, lipschitz: Any = None, walk: bool = False) -> None:
        self.lipschitz = None if lipschitz is None else as_positive(lipschitz, "lipschitz")
        self.walk = bool(walk)

    def init(self, problem: Problem) -> Any:
        return first_smoothness(problem, self.lipschitz)

    def _trace(self, problem: Problem, position: Position, smoothness: Array) -> Step:
        return trace_opt(
            problem, position, smoothness, may_lower=self.lipschitz is None, walk=self.walk
        )


class ShadowWalk(TracingSolver):
    """Follow each gradient's projection curve to λ = 1/L, and search the segment there.

    For a μ-strongly convex, L-smooth objective the error shrinks by 1 − μ/L at each step.
    (Mortagy, Gupta and Pokutta, "Walking in the Shadow".)

    Args:
        lipschitz: L, if it is known. It is estimated otherwise, and raised if it proves too low.
        walk: whether to visit every breakpoint on the way, so that `counts` holds each segment.
            The steps are the same, but slower.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.ShadowWalk()).x.tolist()
    [1.0, 0.0]
    """

    def step(self, problem: Problem, position: Position, state: Array) -> Step:
        return self._trace(problem, position, state)
