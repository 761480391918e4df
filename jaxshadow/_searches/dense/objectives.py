"""The objectives that the engine minimizes. Each knows how much rounding its own formula causes."""

import abc
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import tolerances
from jaxshadow._numerics.algebra import inner, matmul, power_of_two
from jaxshadow._numerics.record import Record
from jaxshadow._numerics.reductions import dot, maximum


class Objective(Record, abc.ABC):
    """A polynomial of degree at most 2."""

    @property
    @abc.abstractmethod
    def curvature(self) -> Array:
        """The array that the Hessian depends on."""

    @abc.abstractmethod
    def value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def gradient(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def times(self, v: Array) -> Array:
        """The product with the Hessian."""

    @abc.abstractmethod
    def terms(self, x: Array) -> Array:
        """The size of the terms in each entry of the gradient, at a point of these sizes."""

    @abc.abstractmethod
    def value_noise(self, x: Array, terms: Array) -> Array:
        """The rounding error in the value."""

    @abc.abstractmethod
    def curvature_noise(self, v: Array) -> Array:
        """The rounding error in ⟨v, times(v)⟩, where that is near 0."""

    @abc.abstractmethod
    def least_slope(self) -> Array:
        """The smallest coefficient of the linear part that is not 0, if there is one; else 0."""

    @abc.abstractmethod
    def is_straight(self, v: Array, image: Array) -> Array:
        """Whether `image`, the product with v, is rounding, so that a slope along v lasts."""

    @abc.abstractmethod
    def dense_hessian(self) -> Array:
        """The Hessian, or its diagonal if that is all."""

    @abc.abstractmethod
    def natural_units(self) -> Array:
        """Powers of two that bring the Hessian's diagonal near 1, where it is not 0."""

    @abc.abstractmethod
    def in_units(self, units: Array) -> Self:
        """The same objective, as a function of x / units."""


class QuadraticForm(Objective):
    """(x − center)'·hessian·(x − center)/2 + linear'(x − center).

    The Hessian is symmetric, a diagonal, or a multiple of the identity, which measures all entries
    by the largest. Subtracting first keeps the gradient accurate near the center.
    """

    hessian: Array
    linear: Array
    center: Array | None = None

    @property
    def curvature(self) -> Array:
        return self.hessian

    def value(self, x: Array) -> Array:
        return inner(self._offset(x), self.times(self._offset(x)) / 2 + self.linear)

    def gradient(self, x: Array) -> Array:
        return self.times(self._offset(x)) + self.linear

    def times(self, v: Array) -> Array:
        return matmul(self.hessian, v) if self.hessian.ndim == 2 else self.hessian * v

    def terms(self, x: Array) -> Array:
        sizes = jnp.abs(x) if self.center is None else jnp.abs(x) + jnp.abs(self.center)
        return self._spread(maximum(sizes) if self.hessian.ndim == 0 else sizes) + jnp.abs(
            self.linear
        )

    def value_noise(self, x: Array, terms: Array) -> Array:
        epsilon = tolerances.epsilon(x.dtype)
        return epsilon * dot(terms, jnp.abs(self._offset(x)) + 16 * epsilon * jnp.abs(x))

    def curvature_noise(self, v: Array) -> Array:
        return 2 * tolerances.epsilon(v.dtype) * dot(jnp.abs(v), self._spread(jnp.abs(v)))

    def least_slope(self) -> Array:
        least = -maximum(jnp.where(self.linear == 0, -jnp.inf, -jnp.abs(self.linear)))
        return jnp.where(least < jnp.inf, least, 0)

    def is_straight(self, v: Array, image: Array) -> Array:
        noise = tolerances.accumulated(v.dtype) * self._spread(jnp.abs(v))
        return ~maximum(~(jnp.abs(image) <= noise))

    def dense_hessian(self) -> Array:
        return self.hessian

    def natural_units(self) -> Array:
        return 1 / power_of_two(jnp.sqrt(jnp.abs(diagonal_of(self.hessian))))

    def in_units(self, units: Array) -> "QuadraticForm":
        hessian = self.hessian * units[:, None] if self.hessian.ndim == 2 else self.hessian * units
        hessian *= units[None, :] if self.hessian.ndim == 2 else units
        return QuadraticForm(
            hessian, self.linear * units, None if self.center is None else self.center / units
        )

    def _offset(self, x: Array) -> Array:
        return x if self.center is None else x - self.center

    def _spread(self, sizes: Array) -> Array:
        return self._replace(hessian=jnp.abs(self.hessian)).times(sizes)


class SumOfSquares(Objective):
    """|matrix·x − target|². Only the metric sees the Gram matrix, which has half the digits."""

    matrix: Array
    target: Array

    @property
    def curvature(self) -> Array:
        return self.matrix

    def value(self, x: Array) -> Array:
        return jnp.sum(self._residual(x) ** 2)

    def gradient(self, x: Array) -> Array:
        return 2 * matmul(self._residual(x), self.matrix)

    def times(self, v: Array) -> Array:
        return 2 * matmul(matmul(self.matrix, v), self.matrix)

    def terms(self, x: Array) -> Array:
        return 2 * matmul(self._sizes(x), jnp.abs(self.matrix))

    def value_noise(self, x: Array, terms: Array) -> Array:
        errors = tolerances.epsilon(x.dtype) * self._sizes(x)
        return matmul(errors, jnp.abs(self._residual(x)) + 4 * errors)

    def curvature_noise(self, v: Array) -> Array:
        errors = tolerances.rounding(v.dtype) * matmul(jnp.abs(self.matrix), jnp.abs(v))
        return 2 * matmul(errors, errors)

    def least_slope(self) -> Array:
        return jnp.zeros((), self.target.dtype)

    def is_straight(self, v: Array, image: Array) -> Array:
        return jnp.asarray(False)  # No slope lasts: the value cannot fall below 0.

    def dense_hessian(self) -> Array:
        return 2 * matmul(self.matrix.T, self.matrix)

    def natural_units(self) -> Array:
        # Two steps, lest the squares overflow.
        units = 1 / power_of_two(jnp.max(jnp.abs(self.matrix), axis=0, initial=0))
        return units / power_of_two(
            jnp.sqrt(2 * jnp.sum((self.matrix * units[None, :]) ** 2, axis=0))
        )

    def in_units(self, units: Array) -> "SumOfSquares":
        return SumOfSquares(self.matrix * units[None, :], self.target)

    def _residual(self, x: Array) -> Array:
        return matmul(self.matrix, x) - self.target

    def _sizes(self, x: Array) -> Array:
        return matmul(jnp.abs(self.matrix), jnp.abs(x)) + jnp.abs(self.target)


def distance_to(y: Array) -> QuadraticForm:
    return QuadraticForm(jnp.ones((), y.dtype), jnp.zeros_like(y), y)


def diagonal_of(hessian: Array) -> Array:
    """A strided slice, which takes none of the kernels of `jnp.diagonal`'s gather."""
    return hessian.ravel()[:: len(hessian) + 1] if hessian.ndim == 2 else hessian
