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


def fista(gradient, project, gap, start, lipschitz, tol, *, frugal, max_steps=10_000):
    """Minimize until `gap(x, gradient)` is at most `tol`. Returns x and the gradients used.

    A step takes one gradient at the extrapolated point, and one for the stopping test. For a
    quadratic, the `frugal` form saves the first by extrapolating the gradient too.
    """

    def step(state):
        momentum = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        weight = (state.momentum - 1) / momentum
        ahead = state.x + weight * (state.x - state.last_x)
        if frugal:
            slope = state.gradient + weight * (state.gradient - state.last_gradient)
        else:
            slope = gradient(ahead)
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
    return end.x, 1 + end.steps * (1 if frugal else 2)
