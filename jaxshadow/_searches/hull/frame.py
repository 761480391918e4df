"""The points of a convex hull, and coordinates on the affine hull of a few of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import divide, matmul, max_norm, norm


class Cloud(NamedTuple):
    """The points of a hull, less their mean and scaled exactly to a size near 1."""

    points: Array
    mean: Array
    scale: Array
    lengths: Array
    blur: Array
    """How far rounding may have moved each point, in the given data and in the searches."""

    @classmethod
    def of(cls, vertices: Array) -> "Cloud":
        mean = vertices[0] + jnp.mean(vertices - vertices[0][None], axis=0)
        centered = vertices - mean[None]
        scale = jnp.ldexp(jnp.ones((), mean.dtype), jnp.frexp(max_norm(centered))[1] - 1)
        points = centered / scale
        lengths = length(points)
        blur = tolerances.epsilon(mean.dtype) * norm(mean) / scale
        return cls(
            points, mean, scale, lengths, blur + 2 * tolerances.rounding(mean.dtype) * lengths
        )

    @property
    def slots(self) -> int:
        """The most members that a corral can have; at least 2, so that no array is empty."""
        count, dimension = self.points.shape
        return max(min(count, dimension + 1), 2)


class Frame(NamedTuple):
    """Affinely independent points, and coordinates on their affine hull."""

    members: Array
    """Indices of points. The first `size` count, and the very first is the origin."""
    size: Array
    basis: Array
    """Orthonormal columns, then columns of zeros."""
    gradients: Array
    """How each member's weight changes along each column of the basis."""

    @classmethod
    def at_point(cls, cloud: Cloud, index: Array) -> "Frame":
        slots, dtype = cloud.slots, cloud.points.dtype
        return cls(
            members=jnp.full(slots, index.astype(jnp.int32)),
            size=jnp.int32(1),
            basis=jnp.zeros((cloud.mean.size, slots - 1), dtype),
            gradients=jnp.zeros((slots, slots - 1), dtype),
        )

    @property
    def used(self) -> Array:
        return jnp.arange(self.members.size, dtype=jnp.int32) < self.size

    def changed(self, cloud: Cloud, members: Array, size: Array, kept: Array) -> "Frame":
        """The frame of other members, the first `kept` of which are the same as here.

        Gram-Schmidt resumes from there. That is as accurate as starting afresh, so no error
        builds up from change to change, and a new last member costs only a few products.
        """
        slots = jnp.arange(cloud.slots, dtype=jnp.int32)

        def add(slot: Array, frame: Frame) -> Frame:
            edge = cloud.points[members[slot]] - cloud.points[members[0]]
            rough = frame.across(edge)
            height = frame.across(rough)
            slope = divide(1.0, length(height))
            ends = (slots == slot).astype(edge.dtype) - (slots == 0).astype(edge.dtype)
            coordinates = matmul(edge, frame.basis) + matmul(rough, frame.basis)
            gradient = ends - matmul(frame.gradients, coordinates)
            return frame._replace(
                basis=frame.basis.at[:, slot - 1].set(slope * height),
                gradients=frame.gradients.at[:, slot - 1].set(slope * gradient),
            )

        valid = (slots[1:] < kept)[None]
        start = Frame(
            members, size, jnp.where(valid, self.basis, 0), jnp.where(valid, self.gradients, 0)
        )
        return control.fori_loop(jnp.maximum(kept, 1), size, add, start)

    def edges(self, points: Array) -> Array:
        """The rows from the origin to each member."""
        return jnp.where(self.used[:, None], points[self.members] - points[self.members[:1]], 0)

    def across(self, vector: Array) -> Array:
        """What is left of a vector after removing its part along the frame."""
        return vector - matmul(self.basis, matmul(vector, self.basis))

    def blur(self, cloud: Cloud, weights: Array) -> Array:
        """How far rounding may move the point that has these weights."""
        largest = jnp.max(jnp.where(self.used, cloud.blur[self.members], 0))
        return largest * jnp.maximum(length(weights), 1)

    def height(self, cloud: Cloud, index: Array) -> tuple[Array, Array]:
        """A point's offset from the affine hull, and the length up to which that is noise."""
        edge = cloud.points[index] - cloud.points[self.members[0]]
        weights = matmul(self.gradients, matmul(edge, self.basis))
        return self.across(edge), cloud.blur[index] + self.blur(cloud, weights)


def length(rows: Array) -> Array:
    """The Euclidean norm along the last axis. In a cloud's units the squares cannot overflow."""
    return jnp.sqrt(jnp.sum(rows * rows, axis=-1))
