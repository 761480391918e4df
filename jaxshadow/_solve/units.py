"""A set in units that equilibrate an objective's Hessian, for the solve behind its derivatives."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.algebra import divide, finite_or_zero, inner, matmul
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._sets.listing import as_polytope, can_list, has_free_rows, list_constraints
from jaxshadow._sets.polytope import Polytope
from jaxshadow._solve import curvature
from jaxshadow._solve.models import Model, Sample, SecondOrderModel

# Up to these sizes, a set without a metric of its own is handed to the dense engine as rows. A
# quadratic seldom needs it, and the set's own search is the quicker the larger it is.
_MOST_LISTED = 400
_MOST_LISTED_FOR_QUADRATIC = 144


def is_listed(model: Model, polytope: AbstractPolytope) -> bool:
    is_quadratic = isinstance(model, SecondOrderModel) and not has_free_rows(polytope)
    is_small = math.prod(polytope.shape) <= (
        _MOST_LISTED_FOR_QUADRATIC if is_quadratic else _MOST_LISTED
    )
    return is_small and not polytope._takes_any_lengths and can_list(polytope)


def choose_units(model: Model, polytope: AbstractPolytope, sample: Sample) -> Array:
    """Powers of 2, so that changing to them rounds nothing."""
    x, _, gradient = sample
    diagonal = curvature.diagonal(model, polytope, x, jnp.zeros_like(x))
    scales = curvature.natural_scales(sample._replace(value=jnp.zeros_like(sample.value)), diagonal)
    if is_listed(model, polytope):
        # A variable without curvature must not dwarf the others in the rows that they share.
        listing = list_constraints(polytope, x)
        rows = jnp.abs(jnp.concatenate([listing.A_ub, listing.A_eq]))
        sides = jnp.abs(finite_or_zero(jnp.concatenate([listing.b_ub, listing.b_eq])))
        terms = matmul(rows, jnp.abs(x).ravel()) + sides
        extent = jnp.max(divide(terms[:, None], rows), axis=0, initial=0).reshape(x.shape)
        size = inner(jnp.abs(x), jnp.abs(gradient) + diagonal * jnp.abs(x))
        limit = divide(extent, jnp.sqrt(size))
        scales = jnp.where(limit > 0, jnp.minimum(scales, limit), scales)
    else:
        scales = jnp.sqrt(polytope._usable_lengths(scales**2))
    return jnp.ldexp(jnp.ones_like(scales), jnp.frexp(scales)[1])


class Stretched(NamedTuple):
    """The faces of a set, for flat points in other units."""

    polytope: AbstractPolytope
    units: Array

    def along_face(self, face: Face, v: Array) -> Array:
        direction = self.units * v.reshape(self.units.shape)
        along = self.polytope._along_face_scaled(face, direction, self.units**2)
        return (along / self.units).ravel()

    def onto_face(self, face: Face, y: Array) -> Array:
        point = self.units * y.reshape(self.units.shape)
        return (self.polytope._onto_face_scaled(face, point, self.units**2) / self.units).ravel()


def in_units(model: Model, polytope: AbstractPolytope, units: Array) -> Polytope | Stretched:
    if is_listed(model, polytope):
        return as_polytope(polytope, units, units)
    return Stretched(polytope, units)
