"""An objective as solvers see it: a pytree that acts on one array."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import sparse

from jaxshadow._linalg.sparse.matrix import Pattern
from jaxshadow._linalg.sparse_vector import combine_rows
from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import all_finite, cast, inner, matmul, probe
from jaxshadow._numerics.functions import Closed, call, real_result
from jaxshadow._numerics.record import Record, static
from jaxshadow._numerics.reductions import together
from jaxshadow._sets.layout import Layout
from jaxshadow._solve.objectives import LeastSquares, Operator, Quadratic, apply, apply_transposed


class Sample(NamedTuple):
    """A point with the objective's value and gradient there."""

    x: Array
    value: Array
    gradient: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & all_finite(self.gradient)


class Model(Record, abc.ABC):
    @abc.abstractmethod
    def value(self, x: Array) -> Array:
        """The objective. Derivatives of a solve come from here."""

    def sample(self, x: Array) -> Sample:
        return Sample(x, *jax.value_and_grad(self.value)(x))

    def diagonal(self) -> Array | None:
        """The Hessian's diagonal, if the objective's data shows it."""
        return None


class FunctionModel(Model):
    function: Closed

    def value(self, x: Array) -> Array:
        return self.function(x)


class Bend(NamedTuple):
    """The Hessian's action on a direction."""

    product: Array
    curvature: Array
    """⟨direction, product⟩."""
    linear_terms: Array | float = 0.0
    """The size of the linear part's terms in the slope along the direction."""


class SecondOrderModel(Model):
    """An objective with a constant Hessian, which one product describes along a whole line."""

    @abc.abstractmethod
    def bend(self, direction: Array) -> Bend: ...

    @abc.abstractmethod
    def dense_hessian(self) -> Array | None:
        """The Hessian, or None if it is not worth forming."""

    def is_flat(self, direction: Array, curvature: Array) -> Array:
        """Whether the objective may fall for ever that way, for all that rounding shows."""
        return jnp.asarray(False)


class QuadraticModel(SecondOrderModel):
    matrix: Operator
    linear: Array
    test: Array
    test_image: Array
    """The `_product` with `test`, a vector without structure. It shows any asymmetry."""
    pattern: Pattern | None = static(default=None)

    @classmethod
    def of(
        cls, matrix: Operator, linear: Array, pattern: Pattern | None = None
    ) -> "QuadraticModel":
        test = probe(linear)
        return cls(matrix, linear, test, _product(lax.stop_gradient(matrix), test), pattern)

    def value(self, x: Array) -> Array:
        return inner(x.ravel(), apply(self.matrix, x.ravel()) / 2 + self.linear)

    def sample(self, x: Array) -> Sample:
        product = self._symmetrized(x.ravel(), _product(self.matrix, x.ravel()))
        value = inner(x.ravel(), product / 2 + self.linear)
        return Sample(x, value, (product + self.linear).reshape(x.shape))

    def bend(self, direction: Array) -> Bend:
        vector = direction.ravel()
        product = self._symmetrized(vector, _product(self.matrix, vector, combine_rows))
        curvature, linear_terms = together([vector * product, jnp.abs(vector * self.linear)])
        return Bend(product.reshape(direction.shape), curvature, linear_terms)

    def dense_hessian(self) -> Array | None:
        matrix = _dense(self.matrix, self.linear)
        return jnp.diag(matrix) if matrix.ndim == 1 else (matrix + matrix.T) / 2

    def diagonal(self) -> Array | None:
        if callable(self.matrix):
            return None
        if isinstance(self.matrix, sparse.BCOO):
            rows, columns = self.matrix.indices.T
            entries = jnp.where(rows == columns, self.matrix.data, 0)
            return jnp.zeros_like(self.linear).at[rows].add(entries, mode="drop")
        return self.matrix if self.matrix.ndim == 1 else jnp.diagonal(self.matrix)

    def is_flat(self, direction: Array, curvature: Array) -> Array:
        vector, diagonal = direction.ravel(), self.diagonal()
        # The curvature's terms cancel, unless their signs are scrambled.
        terms = apply(self.matrix, vector * self.test) if diagonal is None else diagonal * vector
        size = inner(jnp.abs(vector), jnp.abs(terms))
        return curvature <= tolerances.rounding(vector.dtype) * size

    def _symmetrized(self, vector: Array, product: Array) -> Array:
        def other(vector: Array) -> Array:
            if _is_dense(self.matrix):
                return apply(self.matrix, vector)
            return apply_transposed(self.matrix, vector, vector)

        # Symmetrizing would copy the matrix, and the transpose would double each step's cost.
        # Comparing test'Q·vector with vector'Q·test shows for free whether it is needed.
        forward, backward = self.test * product, vector * self.test_image
        mismatch, size = together([forward - backward], [jnp.abs(forward) + jnp.abs(backward)])
        noise = tolerances.rounding(vector.dtype) * math.sqrt(vector.size) * size
        return control.run_if(
            jnp.abs(mismatch) > noise,
            lambda product: (product + other(vector)) / 2,
            product,
        )


class LeastSquaresModel(SecondOrderModel):
    matrix: Operator
    target: Array
    pattern: Pattern | None = static(default=None)

    def value(self, x: Array) -> Array:
        return jnp.sum((apply(self.matrix, x.ravel()) - self.target) ** 2)

    def bend(self, direction: Array) -> Bend:
        image = apply(self.matrix, direction.ravel())
        product = 2 * apply_transposed(self.matrix, image, direction.ravel())
        return Bend(product.reshape(direction.shape), 2 * matmul(image, image))

    def dense_hessian(self) -> Array | None:
        if callable(self.matrix):
            return None
        matrix = _dense(self.matrix, self.target)
        return 2 * matmul(matrix.T, matrix)

    def diagonal(self) -> Array | None:
        # A sparse matrix may hold an entry in several parts, whose squares do not add up.
        if callable(self.matrix) or isinstance(self.matrix, sparse.BCOO):
            return None
        return 2 * jnp.einsum("ij,ij->j", self.matrix, self.matrix, precision=lax.Precision.HIGHEST)


def build_model(fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout, x: Array) -> Model:
    """The model of `fun(point, *args)`, for arrays like `x` in the given layout."""
    if not isinstance(fun, Quadratic | LeastSquares):
        return FunctionModel(
            Closed(lambda x: real_result(call(fun, "fun", layout.split(x), args), "fun", x), x)
        )
    if args:
        raise TypeError(f"{type(fun).__name__} holds its own data, so args must be empty.")
    jax.eval_shape(fun, x)
    operator, vector = cast(
        (fun.Q, fun.c) if isinstance(fun, Quadratic) else (fun.A, fun.y), x.dtype
    )
    closed = Closed(operator, x.ravel()) if callable(operator) else operator
    vector = jnp.zeros_like(x.ravel()) if vector is None else vector
    if isinstance(fun, Quadratic):
        return QuadraticModel.of(closed, vector, fun._pattern)
    return LeastSquaresModel(closed, vector, fun._pattern)


def _is_dense(operator: Operator) -> bool:
    return not callable(operator) and not isinstance(operator, sparse.BCOO) and operator.ndim == 2


def _product(
    square: Operator, vector: Array, combine: Callable[[Array, Array], Array] = matmul
) -> Array:
    """The product with a matrix or its transpose: a dense one is read by whole rows."""
    return combine(vector, square) if _is_dense(square) else apply(square, vector)


def _dense(operator: Operator, like: Array) -> Array:
    """The matrix of an operator on vectors like this one."""
    if callable(operator):
        return jax.vmap(lambda unit: apply(operator, unit), out_axes=1)(
            jnp.diag(jnp.ones_like(like))
        )
    return operator.todense() if hasattr(operator, "todense") else operator
