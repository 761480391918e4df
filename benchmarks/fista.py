"""The baseline for `solve`: FISTA with adaptive restart, given the true L."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax


class State(NamedTuple):
    x: object
    gradient: object
    last_x: object
    last_gradient: object
    momentum: object
    steps: object


def fista(gradient, project, gap, start, lipschitz, tol, max_steps=10_000):
    """Minimize a quadratic until `gap(x, gradient)` is at most `tol`. Returns x and the steps.

    The gradient is affine, so its value at the extrapolated point is extrapolated too, and a
    step with its stopping test costs one evaluation.
    """

    def step(state):
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        weight = (state.momentum - 1) / momentum
        ahead = state.x + weight * (state.x - state.last_x)
        slope = state.gradient + weight * (state.gradient - state.last_gradient)
        x = project(ahead - slope / lipschitz)
        overshot = jnp.vdot(ahead - x, x - state.x) > 0
        momentum = jnp.where(overshot, 1.0, momentum)
        return State(x, gradient(x), state.x, state.gradient, momentum, state.steps + 1)

    first = gradient(start)
    end = lax.while_loop(
        lambda state: (gap(state.x, state.gradient) > tol) & (state.steps < max_steps),
        step,
        State(start, first, start, first, jnp.asarray(1.0, start.dtype), 0),
    )
    return end.x, end.steps
