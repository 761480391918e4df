"""Shadow-CG."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import norm
from jaxshadow._numerics.record import static
from jaxshadow._solve import acceleration
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import Position, Problem, Step
from jaxshadow._solve.solvers.shadow_walk import TracingSolver
from jaxshadow._solve.vertex_step import vertex_step


class ShadowCG(TracingSolver):
    """Shadow conditional gradients, the default solver.

    As published, it takes a Frank-Wolfe step if ‖shadow‖ ≤ gap, and a Trace-Opt step otherwise.
    (Mortagy, Gupta and Pokutta, "Walking in the Shadow".)

    Args:
        accelerate: whether to step in a metric that follows the objective's curvature: the
            Hessian on a small problem, else a diagonal, with conjugate gradients once the face
            stops changing. False gives the published algorithm.
        lipschitz: as for `ShadowWalk`. With `accelerate` it only sets a large problem's first λ.
        walk: as for `ShadowWalk`; it needs `accelerate=False`.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.ShadowCG(accelerate=False)).x.tolist()
    [1.0, 0.0]
    """

    accelerate: bool = static()

    def __init__(
        self, accelerate: bool = True, *, lipschitz: Any = None, walk: bool = False
    ) -> None:
        if accelerate and walk:
            raise ValueError("Accelerated steps jump along the curve: walk needs accelerate=False.")
        super().__init__(lipschitz=lipschitz, walk=walk)
        self.accelerate = bool(accelerate)

    @property
    def needs_vertex(self) -> bool:
        return not self.accelerate

    @property
    def adapts(self) -> bool:
        return self.accelerate

    def rescale(self, problem: Problem, state: Any, lengths: Array) -> tuple[Any, Array]:
        if self.accelerate:
            return acceleration.rescale(state, lengths)
        return super().rescale(problem, state, lengths)

    def init(self, problem: Problem) -> Any:
        if self.accelerate:
            return acceleration.init(problem, self.lipschitz)
        return super().init(problem)

    def step(self, problem: Problem, position: Position, state: Any) -> Step:
        if self.accelerate:
            return acceleration.step(problem, position, state)
        x, _, gradient = position.sample
        steepness = norm(problem.polytope.onto_cone(x, -gradient, jnp.zeros((), x.dtype))[0])
        step = control.cond(
            (steepness <= position.gap) & jnp.isfinite(position.gap),
            lambda: vertex_step(problem, position, state),
            lambda: self._trace(problem, position, state),
        )
        return step._replace(slope=steepness, counts=step.counts + tally(shadow_calls=1))
