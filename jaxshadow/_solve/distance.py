"""The distance to a point in a metric, as an objective."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxshadow._linalg.cholesky import cholesky
from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import all_finite, finite_or_zero, inner, matmul
from jaxshadow._numerics.record import Record
from jaxshadow._sets.layout import Layout
from jaxshadow._solve.models import Bend, Sample, SecondOrderModel


class Metric(Record):
    """A symmetric positive definite matrix on flattened points."""

    entries: Array
    """The matrix, or its diagonal."""

    @classmethod
    def of(cls, given: Any, layout: Layout) -> tuple["Metric", Array]:
        """The user's metric, and whether it is valid. If not, the identity stands in for it."""
        entries = _flattened(given, layout)
        if entries.ndim == 1:
            is_valid = all_finite(entries) & jnp.all(entries > 0)
            return cls(jnp.where(is_valid, entries, 1)), is_valid
        entries = entries / 2 + entries.T / 2
        frozen = lax.stop_gradient(entries)
        pivots = jnp.diagonal(cholesky(finite_or_zero(frozen))) ** 2
        least = tolerances.accumulated(layout.dtype) * jnp.diagonal(frozen)
        is_valid = all_finite(frozen) & jnp.all(pivots > least)
        return cls(
            jnp.where(is_valid, entries, jnp.eye(len(entries), dtype=layout.dtype))
        ), is_valid

    def restricted(self, where: Array) -> "Metric":
        """The matrix without what couples an entry that is left out to any other."""
        is_kept = where[:, None] & where[None, :] | jnp.eye(len(where), dtype=bool)
        return Metric(jnp.where(is_kept, self.entries, 0))

    def times(self, v: Array) -> Array:
        if self.entries.ndim == 1:
            return self.entries.reshape(v.shape) * v
        return matmul(self.entries, v.ravel()).reshape(v.shape)


class DistanceModel(SecondOrderModel):
    """(x − y)'M(x − y)/2. Subtracting first keeps the gradient accurate when y is near the set."""

    metric: Metric
    y: Array

    def value(self, x: Array) -> Array:
        return self.sample(x).value

    def sample(self, x: Array) -> Sample:
        gradient = self.metric.times(x - self.y)
        return Sample(x, inner(x - self.y, gradient) / 2, gradient)

    def bend(self, direction: Array) -> Bend:
        product = self.metric.times(direction)
        return Bend(product, inner(direction, product))

    def dense_hessian(self) -> Array:
        entries = self.metric.entries
        return jnp.diag(entries) if entries.ndim == 1 else entries

    def diagonal(self) -> Array:
        entries = self.metric.entries
        return entries if entries.ndim == 1 else jnp.diagonal(entries)


def _flattened(given: Any, layout: Layout) -> Array:
    size = math.prod(layout.polytope.shape)
    shapes, wanted = (jax.tree.map(lambda a: a.shape, tree) for tree in (given, layout.template))
    if shapes == wanted:
        return layout.pack(given).ravel()
    if isinstance(given, Array) and given.shape in ((size,), (size, size)):
        return given.astype(layout.dtype)
    raise ValueError(
        f"metric has shape {shapes}, but a point has shape {wanted}, so metric must have that "
        f"shape too, or be a matrix of shape {(size, size)}. For one metric per row, use jax.vmap."
    )
