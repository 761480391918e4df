"""The projection as a layer of a network.

The custom rules act on the projected point, not on the whole projection. Cotangents of the set and
the metric then come from JAX's own transposition, which skips the leaves that nobody
differentiates, and sums over a batch inside its matrix products.
"""

import functools
from typing import Any, Literal, NamedTuple, get_args, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._flow.metric_shadow import estimate_norm, metric_shadow
from jaxshadow._geometry.projection import attach, prepare, project_row
from jaxshadow._linalg.conjugate_gradients import solve_within
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, finite_or_zero, max_norm
from jaxshadow._numerics.inputs import as_array
from jaxshadow._numerics.sharding import automatic
from jaxshadow._numerics.status import Status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.layout import Layout, Point, map_rows
from jaxshadow._sets.stack import Stack
from jaxshadow._solve.distance import DistanceModel, Metric
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.solve import minimize
from jaxshadow._solve.solvers.shadow_cg import ShadowCG

Gradient = Literal["exact", "shadow"]

_MAX_STEPS = 10_000


@overload
def projection_layer(
    polytope: AbstractPolytope,
    y: Any,
    *,
    metric: Any = ...,
    gradient: Gradient = ...,
    return_status: Literal[False] = ...,
    penalty: Any = ...,
) -> Point: ...
@overload
def projection_layer(
    polytope: AbstractPolytope,
    y: Any,
    *,
    metric: Any = ...,
    gradient: Gradient = ...,
    return_status: bool,
    penalty: Any = ...,
) -> Any: ...
def projection_layer(
    polytope: AbstractPolytope,
    y: Any,
    *,
    metric: Any = None,
    gradient: Gradient = "exact",
    return_status: bool = False,
    penalty: Any = None,
) -> Any:
    """The x in the set that minimizes (x − y)'M(x − y)/2, for each row of `y`.

    It is a `jax.custom_vjp`: reverse-mode gradients reach `y`, `metric`, `penalty` and the set's
    leaves. For sets or metrics that differ by row, use `jax.vmap`.

    Args:
        polytope: the set.
        y: a point. Extra leading axes are a batch.
        metric: M, by default the identity. Give its diagonal, shaped like a point, or a positive
            definite matrix on flattened points, of which only the symmetric part counts.
        gradient: `"exact"`, or `"shadow"` for a surrogate that does not vanish at a vertex: for
            the cotangent v, `y` receives `-shadow(polytope, x, v)`, taken in the metric. The set
            and the metric get exact gradients either way.
        return_status: whether to return `(x, status)`, with one `Status` for each row.
        penalty: the price of a unit beyond each inequality, as for `solve`. The surrogate gradient
            then heeds only the hard constraints.

    A row that fails (an empty set, a NaN, a metric that is not positive definite, a solve that
    does not converge) is NaN, and adds nothing to any gradient.

    >>> def loss(y, gradient):
    ...     return js.projection_layer(js.Simplex(2), y, gradient=gradient)[0]
    >>> saturated = jnp.array([5.0, 0.0])
    >>> [jax.grad(loss)(saturated, gradient).tolist() for gradient in ("exact", "shadow")]
    [[0.0, 0.0], [0.5, -0.5]]
    """
    require_polytope(polytope)
    require_gradient(gradient)
    if metric is not None:
        metric = as_metric(polytope, metric)
        if polytope._holds_arrays and polytope.shape == () and metric.ndim:
            # Scalar bounds say nothing of a point's size, but the metric does.
            polytope = Stack(polytope, len(metric))
    if penalty is not None:
        polytope = polytope._with_penalty(penalty)
    x, status = _layer(polytope, polytope._as_point(y, "y"), metric, gradient)
    return (x, status) if return_status else x


def require_gradient(gradient: Any) -> None:
    if not isinstance(gradient, str) or gradient not in get_args(Gradient):
        raise ValueError(f"gradient must be 'exact' or 'shadow', but is {gradient!r}.")


def as_metric(polytope: AbstractPolytope | None, metric: Any) -> Any:
    """One array, or for a `Product` maybe a pytree like its points."""
    if polytope is None or polytope._holds_arrays or hasattr(metric, "shape"):
        return as_array(metric, "metric")
    return polytope._as_point(metric, "metric")


@jax.jit(static_argnames="gradient")
def _layer(
    polytope: AbstractPolytope, y: Point, metric: Any, gradient: Gradient
) -> tuple[Point, Array]:
    return automatic(functools.partial(_on_rows, gradient=gradient), polytope, y, metric, like=y)


def _on_rows(
    polytope: AbstractPolytope, y: Point, given_metric: Any, gradient: Gradient
) -> tuple[Point, Array]:
    def on_row(layout: Layout, y: Array) -> tuple[Point, Array]:
        prepared, had_nans = prepare(layout.polytope)
        source = y if gradient == "exact" else lax.stop_gradient(y)
        if given_metric is None:
            metric = None
            x, status = project_row(prepared, source, had_nans)
        else:
            metric, is_valid = Metric.of(given_metric, layout)
            x, status = _project_in(metric, prepared, source, had_nans | ~is_valid)
        if gradient == "exact":
            x = _with_exact_gradient(x, status)
        else:
            cone = _Cone(prepared._hard_part(), metric, status)
            x = _with_shadow_gradient(x, control.vary_like(y, x), cone)
        return layout.unpack(x), status

    return map_rows(on_row, polytope, y=y)


def _project_in(
    metric: Metric, prepared: AbstractPolytope, y: Array, is_spoiled: Array
) -> tuple[Array, Array]:
    is_spoiled, y = is_spoiled | ~all_finite(y), finite_or_zero(y)
    if metric.entries.ndim == 1 and prepared._takes_any_lengths:
        # Only ratios matter, and centering them keeps the search's sums from overflowing.
        weights, frozen = metric.entries.reshape(y.shape), lax.stop_gradient(metric.entries)
        lengths = 1 / (weights / (jnp.sqrt(jnp.min(frozen)) * jnp.sqrt(jnp.max(frozen))))
        frozen_set, *arguments = lax.stop_gradient((prepared, y, lengths))
        x, face, status = frozen_set._find_face_scaled(*arguments)
        status = first_failure((is_spoiled | ~all_finite(x), Status.NONFINITE), (True, status))
        return attach(prepared._onto_face_scaled(face, y, lengths), x, status), status
    y = control.vary_like(y, (metric, prepared))
    settings = Settings(tol=None, max_steps=_MAX_STEPS, history_length=0, progress=False)
    result = minimize(DistanceModel(metric, y), prepared, is_spoiled, y, ShadowCG(), settings)
    return attach(result.x, result.x, result.status), result.status


@jax.custom_vjp
def _with_exact_gradient(x: Array, status: Array) -> Array:
    return x


def _exact_forward(x: Array, status: Array) -> tuple[Array, Array]:
    return x, status


def _exact_backward(status: Array, cotangent: Array) -> tuple[Array, None]:
    return jnp.where(succeeded(status), cotangent, 0), None


_with_exact_gradient.defvjp(_exact_forward, _exact_backward)


class _Cone(NamedTuple):
    """What the backward pass needs, besides x, to take a shadow."""

    polytope: AbstractPolytope
    metric: Metric | None
    status: Array


@jax.custom_vjp
def _with_shadow_gradient(x: Array, y: Array, cone: _Cone) -> Array:
    """`x`, which does not depend on `y` as far as JAX knows, with the surrogate as y's gradient."""
    return x


def _shadow_forward(x: Array, y: Array, cone: _Cone) -> tuple[Array, tuple[Array, _Cone]]:
    return _with_shadow_gradient(x, y, cone), (finite_or_zero(x), cone)


def _shadow_backward(saved: tuple[Array, _Cone], cotangent: Array) -> tuple[Array, Array, None]:
    x, (polytope, metric, status) = saved
    cotangent = jnp.where(succeeded(status), cotangent, 0)
    surrogate, found = _surrogate(polytope, metric, x, finite_or_zero(cotangent))
    surrogate = jnp.where(succeeded(found) & all_finite(cotangent), surrogate, jnp.nan)
    return cotangent, jnp.where(succeeded(status), surrogate, 0), None


_with_shadow_gradient.defvjp(_shadow_forward, _shadow_backward)


def _surrogate(
    polytope: AbstractPolytope, metric: Metric | None, x: Array, v: Array
) -> tuple[Array, Array]:
    """−M·shadow, and a status. It is the exact gradient on the face that the shadow moves in."""
    frozen_set, x, w = lax.stop_gradient((polytope, x, v))
    if metric is None:
        _, face, status = frozen_set.onto_cone(x, -w, jnp.zeros((), x.dtype))
        return polytope.along_face(face, v), status
    # Steps within a face leave x a few roundings off it.
    slack = tolerances.accumulated(x.dtype) * max_norm(x)
    frozen_metric = lax.stop_gradient(metric)
    _, face, status = metric_shadow(frozen_set, x, w, frozen_metric.times, slack)
    unit = Metric(metric.entries / estimate_norm(frozen_metric.times, x))
    along = functools.partial(polytope.along_face, face)
    return unit.times(solve_within(along, unit.times, v)), status
