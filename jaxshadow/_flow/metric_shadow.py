"""The shadow in a metric M: the d in the tangent cone that minimizes d'Md/2 + w'd.

With M scaled to a norm below 1, d is the fixed point of d ↦ onto_cone(d − Md − w). Newton's method
on that equation guesses a face and solves on it. The equation is also the stationarity of a convex
function, the forward-backward envelope (Patrinos and Bemporad), so a line search makes it end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._linalg.conjugate_gradients import Linear, solve_within
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    max_norm,
    norm,
    probe,
)
from jaxshadow._numerics.status import Status, as_status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, Face, Landing

_POWER_STEPS = 16
_MARGIN = 4  # By which the power method may fall short of the norm.
_BOLD_STEPS = 8  # Full Newton steps change many constraints at once, and seldom cycle.
_FLAT = 0.1  # The share of the first slope that a line search may leave.
_MAX_TRIALS = 30


class _Trial(NamedTuple):
    """A point on the line of a Newton step."""

    time: Array
    face: Face
    residual: Array
    status: Array
    low: Array
    high: Array
    next_time: Array
    passes: Array
    is_done: Array


class _Newton(NamedTuple):
    direction: Array
    step: Array
    trial: _Trial
    error: Array
    passes: Array
    is_done: Array


def metric_shadow(
    polytope: AbstractPolytope,
    x: Array,
    w: Array,
    product: Linear,
    slack: Array,
    is_masked: Array | bool = False,
) -> Landing:
    """The shadow of `w` at `x`, its face and a status, for a positive definite `product`.

    This is a search, so nothing may be differentiated through it. For derivatives, solve on its
    face with `solve_within`. `polytope` is prepared, and `slack` is as for `onto_cone`.
    Masked entries stay at 0; the set must admit -inf there.
    """
    dtype, length = x.dtype, divide(1.0, _MARGIN * estimate_norm(product, x))
    pull = divide(-w, max_norm(w))

    def scaled(v: Array) -> Array:
        return length * product(v)

    def search_line(last: _Newton) -> _Trial:
        turned = last.step - scaled(last.step)
        first_slope = inner(turned, last.trial.residual)
        is_bold = (last.passes <= _BOLD_STEPS) | (first_slope >= 0)

        def attempt(old: _Trial) -> _Trial:
            time = old.next_time
            direction = last.direction + time * last.step
            aim = jnp.where(is_masked, -jnp.inf, direction - scaled(direction) + pull)
            image, face, status = polytope.onto_cone(x, aim, slack)
            residual = direction - image
            slope = inner(turned, residual)
            curvature = inner(turned, last.step - polytope.along_face(face, turned))
            low, high = jnp.where(slope < 0, time, old.low), jnp.where(slope < 0, old.high, time)
            root = time - divide(slope, curvature)
            following = jnp.where((low < root) & (root < high), root, (low + high) / 2)
            is_done = is_bold | (jnp.abs(slope) <= -_FLAT * first_slope) | (low == high)
            is_done |= (old.passes >= _MAX_TRIALS) | ~succeeded(status)
            return _Trial(
                time, face, residual, status, low, high, following, old.passes + 1, is_done
            )

        return control.while_loop(lambda t: ~t.is_done, attempt, _first_trial(last.trial.face, x))

    def advance(last: _Newton) -> _Newton:
        trial = search_line(last)
        direction = last.direction + trial.time * last.step
        along = functools.partial(polytope.along_face, trial.face)
        within = along(direction)
        step = within - direction + solve_within(along, scaled, pull - scaled(within))
        # An entry that the metric weighs heavily is small in the direction, but not in its image.
        error = jnp.maximum(divide(max_norm(step), max_norm(direction) + 1), max_norm(scaled(step)))
        noise = tolerances.accumulated(dtype) * (max_norm(direction) + 1)
        is_settled = (max_norm(trial.residual) <= noise) & (error >= last.error / 2)
        is_solved = (error <= tolerances.accumulated(dtype)) | is_settled
        status = first_failure(
            (~succeeded(trial.status), trial.status),
            (~all_finite(step) | (~is_solved & (last.passes > 64 + 8 * x.size)), Status.STALLED),
        )
        trial, is_done = trial._replace(status=status), is_solved | ~succeeded(status)
        return _Newton(direction, finite_or_zero(step), trial, error, last.passes + 1, is_done)

    zero, face = jnp.zeros_like(x), jax.eval_shape(polytope.face_at, x, slack)
    first = _first_trial(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), face), x)
    start = _Newton(zero, zero, first, jnp.asarray(jnp.inf, dtype), jnp.int32(0), first.is_done)
    end = control.while_loop(lambda newton: ~newton.is_done, advance, start)
    return (end.direction + end.step) * (length * max_norm(w)), end.trial.face, end.trial.status


def estimate_norm(product: Linear, like: Array) -> Array:
    """A lower bound on the largest eigenvalue, close to it: the power method."""
    vector = control.fori_loop(
        0, _POWER_STEPS, lambda _, vector: product(divide(vector, norm(vector))), probe(like)
    )
    return norm(vector)


def _first_trial(face: Face, like: Array) -> _Trial:
    zero, one = jnp.zeros((), like.dtype), jnp.ones((), like.dtype)
    return _Trial(
        time=zero,
        face=face,
        residual=jnp.zeros_like(like),
        status=as_status(Status.SUCCESS),
        low=zero,
        high=one,
        next_time=one,
        passes=jnp.int32(0),
        is_done=jnp.asarray(False),
    )
