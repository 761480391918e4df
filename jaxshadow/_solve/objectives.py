"""Objectives whose structure a solver can use."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import sparse

from jaxshadow._linalg.sparse.matrix import Pattern
from jaxshadow._numerics.algebra import cast, inner, matmul
from jaxshadow._numerics.inputs import (
    as_array,
    as_bcoo,
    as_floats,
    is_sparse,
    result_dtype,
    working_dtype,
)
from jaxshadow._numerics.record import Record, static

Operator = Any
"""A dense matrix, a BCOO matrix, a diagonal, or a linear function of a vector."""


class Quadratic(Record):
    """The objective x'Qx/2 + c'x, with exact line search and one product with Q for each step.

    Args:
        Q: an `(n, n)` matrix, dense or sparse; its diagonal, of shape `(n,)`; or a linear function
            of an `(n,)` vector. Only its symmetric part counts.
        c: n numbers; 0 by default.

    Points of any shape with n entries are flattened in C order.

    >>> float(js.Quadratic([[2, 0], [0, 4]], [1, 1])([1.0, 1.0]))
    5.0
    >>> float(js.Quadratic([2, 4])([1.0, 1.0]))
    3.0
    """

    Q: Operator
    c: Array | None
    _pattern: Pattern | None = static(repr=False)
    """That of a sparse Q, which a sparse set needs even where the indices are traced."""

    def __init__(self, Q: Any, c: Any = None) -> None:
        self.Q = _as_operator(Q, "Q")
        self._pattern = Pattern.of(self.Q)
        self.c = None if c is None else as_floats(c, "c").ravel()
        if callable(Q):
            return
        if self.c is None:
            if self.Q.ndim not in (1, 2) or self.Q.shape[0] != self.Q.shape[-1]:
                raise ValueError(
                    f"Q has shape {self.Q.shape}, but must be a square matrix or its diagonal."
                )
        elif self.Q.shape not in (self.c.shape * 2, self.c.shape):
            raise ValueError(
                f"Q has shape {self.Q.shape}, but c has shape {self.c.shape}, so Q must have "
                f"shape {self.c.shape * 2}, or {self.c.shape} for a diagonal."
            )

    def __call__(self, x: Any) -> Array:
        objective, vector = _flatten(self, x)
        product = apply(objective.Q, vector)
        if product.shape != vector.shape:
            raise ValueError(
                f"Q maps shape {vector.shape} to shape {product.shape}, not to itself."
            )
        return inner(vector, product / 2 + (0 if objective.c is None else objective.c))

    @property
    def _size(self) -> int | None:
        """The number of variables, if the data shows it."""
        if self.c is not None:
            return self.c.size
        return None if callable(self.Q) else self.Q.shape[0]

    def _require_size(self, size: int) -> None:
        if self._size not in (None, size):
            name, data = ("Q", self.Q) if self.c is None else ("c", self.c)
            raise ValueError(f"x flattens to shape {(size,)}, but {name} has shape {data.shape}.")


class LeastSquares(Record):
    """The objective |Ax − y|², with exact line search.

    Args:
        A: an `(m, n)` matrix, dense or sparse, or a linear function of an `(n,)` vector.
        y: m numbers.

    Points of any shape with n entries are flattened in C order.

    >>> float(js.LeastSquares([[1, 0], [1, 1]], [1, 0])([1.0, 2.0]))
    9.0
    """

    A: Operator
    y: Array
    _pattern: Pattern | None = static(repr=False)

    def __init__(self, A: Any, y: Any) -> None:
        self.A = _as_operator(A, "A")
        self._pattern = Pattern.of(self.A)
        self.y = as_floats(y, "y").ravel()
        if not callable(A) and (self.A.ndim != 2 or self.A.shape[0] != self.y.size):
            raise ValueError(
                f"A has shape {self.A.shape}, but y has shape {self.y.shape}: A needs one row "
                "for each entry of y. Is it transposed?"
            )

    def __call__(self, x: Any) -> Array:
        objective, vector = _flatten(self, x)
        prediction = apply(objective.A, vector)
        if prediction.shape != objective.y.shape:
            raise ValueError(f"A returns shape {prediction.shape}, but y has shape {self.y.shape}.")
        return jnp.sum((prediction - objective.y) ** 2)

    @property
    def _size(self) -> int | None:
        """The number of variables, if the data shows it."""
        return None if callable(self.A) else self.A.shape[1]

    def _require_size(self, size: int) -> None:
        if self._size not in (None, size):
            raise ValueError(
                f"x flattens to shape {(size,)}, but A has shape {self.A.shape}: A needs one "
                "column for each entry of x. Is it transposed?"
            )


def apply(operator: Operator, vector: Array) -> Array:
    if callable(operator):
        return operator(vector).astype(vector.dtype)
    if isinstance(operator, sparse.BCOO):
        return operator @ vector
    return operator * vector if operator.ndim == 1 else matmul(operator, vector)


def apply_transposed(operator: Operator, vector: Array, like: Array) -> Array:
    """The product with the transpose, whose result has the shape of `like`."""
    if callable(operator):
        return jax.vjp(lambda x: apply(operator, x), like)[1](vector)[0]
    if isinstance(operator, sparse.BCOO):
        return vector @ operator
    return operator * vector if operator.ndim == 1 else matmul(vector, operator)


def _as_operator(value: Any, name: str) -> Operator:
    if callable(value):
        is_pytree = jax.tree.leaves(value) != [value]
        return value if is_pytree else jax.tree_util.Partial(value)
    return as_bcoo(value, name) if is_sparse(value) and value.ndim == 2 else as_floats(value, name)


def _flatten(objective: Any, x: Any) -> tuple[Any, Array]:
    """The point as one vector, and the objective in that vector's dtype."""
    leaves = [as_array(leaf, "x") for leaf in jax.tree.leaves(x, lambda v: isinstance(v, list))]
    dtype = working_dtype(result_dtype(leaves, objective))
    vector = jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])
    objective._require_size(vector.size)
    return cast(objective, dtype), vector
