"""The convex hull of a list of points."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    all_finite,
    divide,
    finite_or_zero,
    inner,
    matmul,
    max_norm,
    norm,
    select,
    with_value,
)
from jaxshadow._numerics.inputs import as_floats
from jaxshadow._numerics.status import Status, first_failure
from jaxshadow._searches.hull.corral import Corral, descend, is_nearest, polish, prune, widen
from jaxshadow._searches.hull.frame import Cloud, Frame, length
from jaxshadow._sets.base import AbstractPolytope, Landing

# Newton's method along a ray takes a few steps. The limit only guards against noise.
_MAX_CUTS = 256


class _Ray(NamedTuple):
    step: Array
    normal: Array
    """Of the plane that gave the step."""
    corral: Corral
    shrinking: Array
    cuts: Array


class ConvexHull(AbstractPolytope):
    """The weighted means of the rows of `vertices`.

    No facet is ever listed: a projection is a search for at most n + 1 rows and their weights.

    Args:
        vertices: k points in n dimensions, of shape `(k, n)`. They may repeat or lie inside the
            hull, which may have fewer than n dimensions.

    >>> triangle = js.ConvexHull([[0, 0], [2, 0], [0, 2]])
    >>> js.project(triangle, [[3.0, 3.0], [-1.0, 0.5]]).round(4).tolist()
    [[1.0, 1.0], [0.0, 0.5]]
    """

    vertices: Array
    _cloud: Cloud | None
    """The vertices as the searches use them, once the set is prepared."""

    def __init__(self, vertices: Any) -> None:
        self.vertices = as_floats(vertices, "vertices")
        self._cloud = None
        if self.vertices.ndim != 2 or self.vertices.size == 0:
            raise ValueError(
                "vertices must have shape (k, n), one point in each row, with k ≥ 1 and n ≥ 1, "
                f"but has shape {self.vertices.shape}. For several hulls, use jax.vmap."
            )

    def __repr__(self) -> str:
        return f"ConvexHull(vertices={self.vertices!r})"

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.shape(self.vertices)[-1:]

    @property
    def is_bounded(self) -> bool:
        return True

    def prepare(self) -> "ConvexHull":
        return self._replace(_cloud=self._points)

    # A face is a `Frame` of its affine hull. Its members need not be all of the face's vertices.

    def best_vertex(self, w: Array) -> Array:
        scores = matmul(self._points.points, divide(w, max_norm(w)))
        return jnp.where(all_finite(self.vertices), self.vertices[jnp.argmin(scores)], jnp.nan)

    def find_face(self, y: Array, hint: Frame | None = None) -> Landing:
        corral, certified = self._nearest(y, hint)
        face, ended = widen(self._points, corral)
        return self._mean(corral), face, self._status(certified & ended)

    def onto_face(self, face: Frame, y: Array) -> Array:
        origin = finite_or_zero(self.vertices[face.members[0]])
        return origin + self.along_face(face, y - origin)

    def along_face(self, face: Frame, v: Array) -> Array:
        edges = face.edges(finite_or_zero(self.vertices))[1:] / self._points.scale
        basis = with_value(matmul(edges.T, face.gradients[1:]), face.basis)
        # As the vertices move the basis stops being orthonormal, which only derivatives can see.
        inverse = _invert(matmul(basis.T, basis), jnp.diag(face.used[1:].astype(v.dtype)))
        return matmul(basis, matmul(inverse, matmul(v, basis)))

    def face_at(self, x: Array, slack: Array) -> Frame:
        return widen(self._points, self._holding(x, slack)[0])[0]

    def onto_cone(self, x: Array, v: Array, slack: Array) -> Landing:
        cloud = self._points
        apex, located = self._holding(x, slack)
        # The cone is the same all over a face, so it is built at a member, not at the inexact x.
        free, pull = apex.frame.size, divide(v, norm(v))
        start = Corral(apex.frame, jnp.zeros_like(apex.weights).at[0].set(1), pull)
        corral = descend(cloud, start, free, self._everyone, jnp.asarray(True))
        certified = is_nearest(cloud, corral, cloud.points[apex.frame.members[0]] + pull)
        pruned = prune(cloud, corral, free, jnp.zeros_like(slack))
        face, ended = widen(cloud, pruned._replace(residual=corral.residual))
        return self.along_face(face, v), face, self._status(located & certified & ended)

    def room(self, x: Array, d: Array, noise: Array) -> Array:
        frozen, *ray = lax.stop_gradient((self, x, d, noise))
        end = frozen._leave(*ray)
        smooth = divide(inner(end.normal, self._mean(end.corral) - x), inner(end.normal, d))
        step = with_value(jnp.where(end.step > 0, smooth, 0), end.step)
        return jnp.where(max_norm(d) > noise, step, jnp.inf)

    def excess(self, x: Array, forgive: float) -> Array:
        """The distance to the hull: the worst violation of a constraint with a unit normal."""
        frozen, point = lax.stop_gradient((self, finite_or_zero(x)))
        cloud = frozen._points
        corral, _ = frozen._nearest(point)
        removed = finite_or_zero(x) - self._mean(corral)
        outside = length(corral.residual) > corral.frame.blur(cloud, corral.weights)
        normal = jnp.where(outside, divide(corral.residual, length(corral.residual)), 0)
        distance = with_value(inner(normal, removed), jnp.where(outside, norm(removed), 0))
        size = norm(cloud.mean) + cloud.scale * jnp.max(cloud.lengths)
        return jnp.where(
            all_finite(self.vertices), jnp.maximum(distance - forgive * size, 0), jnp.inf
        )

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, jnp.min(self.vertices, axis=0), jnp.max(self.vertices, axis=0))

    def center(self, dtype: DTypeLike) -> Array:
        return self._points.mean.astype(dtype)

    @property
    def _points(self) -> Cloud:
        if self._cloud is not None:
            return self._cloud
        return Cloud.of(finite_or_zero(lax.stop_gradient(self.vertices)))

    @property
    def _everyone(self) -> Array:
        return jnp.ones(len(self.vertices), bool)

    def _status(self, certified: Array) -> Array:
        return first_failure(
            (~all_finite(self._points.scale) | ~all_finite(self.vertices), Status.NONFINITE),
            (~certified, Status.STALLED),
        )

    def _mean(self, corral: Corral) -> Array:
        """The corral's point. An entry that all members share comes out exactly."""
        frame = corral.frame
        corners = finite_or_zero(
            self.vertices[jnp.where(frame.used, frame.members, frame.members[0])]
        )
        origin = corners[jnp.argmax(corral.weights)]
        point = origin + matmul(corral.weights, corners - origin[None])
        return with_value(point, jnp.clip(point, corners.min(axis=0), corners.max(axis=0)))

    def _nearest(self, y: Array, hint: Frame | None = None) -> tuple[Corral, Array]:
        """The corral of the projection of `y`, and whether it passed its certificate."""
        cloud = self._points
        # Far enough away only the direction counts, and coming nearer avoids overflow.
        offset = y - cloud.mean
        reach = max_norm(offset) * tolerances.epsilon(y.dtype) ** 2
        target = offset / jnp.maximum(cloud.scale, reach)
        if hint is None:
            closest = jnp.argmax(matmul(cloud.points, target) - cloud.lengths**2 / 2)
            hint = Frame.at_point(cloud, closest)
        weights = hint.used.astype(y.dtype) / hint.size.astype(y.dtype)
        start = Corral.at(cloud, hint, weights, target)
        corral = descend(cloud, start, jnp.int32(0), self._everyone, jnp.asarray(False))
        corral = polish(cloud, corral, target)
        return corral, is_nearest(cloud, corral, target)

    def _holding(self, x: Array, slack: Array) -> tuple[Corral, Array]:
        """A corral that holds `x` clear of its own boundary, and whether one was found."""
        corral, certified = self._nearest(x)
        error = x.size**0.5 * slack / self._points.scale + tolerances.touching(x.dtype)
        pruned = prune(self._points, corral, jnp.int32(0), error)
        return pruned._replace(residual=jnp.zeros_like(x)), certified

    def _leave(self, x: Array, d: Array, noise: Array) -> _Ray:
        """Where `x + t * d` leaves the hull.

        Its distance from the hull is convex in t, and linear just beyond the exit, so Newton's
        method from above ends there. Each step cuts the ray with a plane that touches the hull.
        """
        cloud = self._points
        start, speed = (x - cloud.mean) / cloud.scale, norm(d)
        jitter = tolerances.accumulated(x.dtype) * speed

        def crossing(normal: Array) -> Array:
            scores = matmul(cloud.points, normal) - inner(normal, start)
            gap = jnp.where(jnp.any(scores > cloud.blur), jnp.max(scores), 0) * cloud.scale
            rate = inner(normal, d)
            blocks = rate > noise * jnp.sum(jnp.abs(normal)) + jitter
            return divide(gap, jnp.where(blocks, rate, 0), jnp.inf)

        def cut(ray: _Ray) -> _Ray:
            corral, _ = self._nearest(x + finite_or_zero(ray.step) * d, ray.corral.frame)
            distance = length(corral.residual)
            normal = divide(corral.residual, distance)
            step = crossing(normal)
            shorter = (distance > corral.frame.blur(cloud, corral.weights)) & (step < ray.step)
            step, normal = select(shorter, (step, normal), (ray.step, ray.normal))
            return _Ray(step, normal, corral, shorter & (step > 0), ray.cuts + 1)

        heading = divide(d, speed)
        first = jnp.argmax(matmul(cloud.points, heading))
        frame = Frame.at_point(cloud, first)
        corral = Corral(frame, frame.used.astype(x.dtype), jnp.zeros_like(x))
        return control.while_loop(
            lambda ray: ray.shrinking & (ray.cuts < _MAX_CUTS),
            cut,
            _Ray(crossing(heading), heading, corral, speed > 0, jnp.int32(0)),
        )


@jax.custom_jvp
def _invert(matrix: Array, inverse: Array) -> Array:
    """The inverse of a matrix, whose value is already known, with derivatives of every order."""
    return inverse


@_invert.defjvp
def _invert_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))
