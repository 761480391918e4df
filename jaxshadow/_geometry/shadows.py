"""The steepest feasible directions at a point."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxshadow._geometry.projection import attach, prepare
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import all_finite, finite_or_zero
from jaxshadow._numerics.compilation import compiled
from jaxshadow._numerics.status import Status, as_status, first_failure, succeeded
from jaxshadow._sets.base import AbstractPolytope, Landing, require_polytope
from jaxshadow._sets.layout import Layout, Point, map_rows

_Search = Callable[[AbstractPolytope, Array, Array], Landing]


def shadow(polytope: AbstractPolytope, x: Any, w: Any) -> Point:
    """The projection of `-w` onto the tangent cone at `x`: the steepest feasible descent.

    Args:
        polytope: the set.
        x: a point of it. Extra leading axes are a batch.
        w: the gradient: motion is along `-w`.

    Returns:
        A direction shaped like `x`. A row is NaN if its `x` is clearly outside the set.

    >>> js.shadow(js.Simplex(3), [1.0, 0.0, 0.0], [1.0, 0.0, 2.0]).tolist()
    [-0.5, 0.5, 0.0]
    """
    require_polytope(polytope)
    return _direction(_in_cone, polytope, polytope._as_point(x, "x"), polytope._as_point(w, "w"))


def in_face_shadow(polytope: AbstractPolytope, x: Any, w: Any) -> Point:
    """The projection of `-w` onto the directions of the smallest face that holds `x`.

    Args:
        polytope: the set.
        x: a point of it. Extra leading axes are a batch.
        w: the gradient: motion is along `-w`.

    Returns:
        A direction shaped like `x`. A row is NaN if its `x` is clearly outside the set.

    >>> js.in_face_shadow(js.Simplex(3), [0.5, 0.5, 0.0], [1.0, 0.0, -9.0]).tolist()
    [-0.5, 0.5, 0.0]
    """
    require_polytope(polytope)
    return _direction(_in_face, polytope, polytope._as_point(x, "x"), polytope._as_point(w, "w"))


def _in_cone(polytope: AbstractPolytope, x: Array, v: Array) -> Landing:
    direction, face, status = polytope._cone_in_doubt(x, v)
    return direction, polytope._face_for_derivatives(face, x, direction), status


def _in_face(polytope: AbstractPolytope, x: Array, v: Array) -> Landing:
    face = polytope._face_in_doubt(x)
    return polytope.along_face(face, v), face, as_status(Status.SUCCESS)


@compiled("search")
def _direction(search: _Search, polytope: AbstractPolytope, x: Point, w: Point) -> Point:
    def on_row(layout: Layout, x: Array, w: Array) -> Point:
        prepared, had_nans = prepare(layout.polytope)
        descent = finite_or_zero(-w)
        frozen, point, v = lax.stop_gradient((prepared, finite_or_zero(x), descent))
        direction, face, status = search(frozen, point, v)
        forgive = max(layout.stored_epsilon, tolerances.gross(x.dtype))
        status = first_failure(
            (had_nans | ~all_finite(x) | ~all_finite(w), Status.NONFINITE),
            (frozen.excess(point, forgive) > 0, Status.INFEASIBLE),
            (~succeeded(status), status),
        )
        return layout.unpack(attach(prepared.along_face(face, descent), direction, status))

    return map_rows(on_row, polytope, x=x, w=w)
