"""Shadow-CG²."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import norm
from jaxshadow._solve.solver import Position, Problem, Step, as_positive
from jaxshadow._solve.solvers.shadow_walk import TracingSolver
from jaxshadow._solve.vertex_step import vertex_step


class ShadowCG2(TracingSolver):
    """Take a Frank-Wolfe step if c‖gradient‖ ≤ gap, and a Trace-Opt step otherwise.

    Unlike the published `ShadowCG`, it needs no shadow to choose.
    (Mortagy, Gupta and Pokutta, "Walking in the Shadow".)

    Args:
        c: a positive length; a smaller one gives more Frank-Wolfe steps.
        lipschitz: as for `ShadowWalk`.
        walk: as for `ShadowWalk`.

    >>> objective = js.Quadratic(jnp.eye(2), [-2.0, 0.0])
    >>> js.solve(objective, js.Simplex(2), solver=js.ShadowCG2()).x.tolist()
    [1.0, 0.0]
    """

    c: Array

    def __init__(self, c: Any = 0.1, *, lipschitz: Any = None, walk: bool = False) -> None:
        super().__init__(lipschitz=lipschitz, walk=walk)
        self.c = as_positive(c, "c")

    @property
    def needs_vertex(self) -> bool:
        return True

    def step(self, problem: Problem, position: Position, state: Array) -> Step:
        return control.cond(
            (self.c * norm(position.sample.gradient) <= position.gap) & jnp.isfinite(position.gap),
            lambda: vertex_step(problem, position, state),
            lambda: self._trace(problem, position, state),
        )
