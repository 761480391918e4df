"""Derivatives on degenerate faces, against the closed form on the face's independent rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxshadow as js

ROWS = 12


def redundant(data, n):
    """Two active rows and an equality, among repeats, combinations, zero and idle rows."""
    A, b, E, f = data
    zero = jnp.zeros((1, n), A.dtype)
    A_ub = jnp.concatenate([A, 1e3 * A[:1], zero, A[:1] + A[1:], -A, *[A + 1] * 4])
    b_ub = jnp.concatenate([b, 1e3 * b[:1], zero[0, :1], b[:1] + b[1:], 9 - b, *[b + jnp.inf] * 4])
    return A_ub, b_ub, jnp.concatenate([E, zero, -2 * E]), jnp.concatenate([f, zero[0, :1], -2 * f])


@pytest.mark.parametrize(
    ("n", "lower", "dtype"), [(5, -50.0, np.float32), (16, None, np.float64)], ids=["tall", "wide"]
)
def test_two_orders_of_derivatives_with_dependent_rows(n, lower, dtype):
    rng = np.random.default_rng(0)
    rows, x = rng.standard_normal((3, n)), rng.standard_normal(n)
    data = rows[:2], rows[:2] @ x, rows[2:], rows[2:] @ x
    along = rng.standard_normal((ROWS, n)) @ (np.eye(n) - np.linalg.pinv(rows) @ rows)
    ys = x + along + rng.uniform(0.5, 1, (ROWS, 3)) @ rows
    point = jax.tree.map(lambda a: jnp.asarray(a, dtype), (data, ys))
    shift = jax.tree.map(lambda a: jnp.asarray(rng.standard_normal(a.shape), dtype), point)

    def searched(data, ys):
        return js.project(js.Polytope(*redundant(data, n), lower=lower), ys)

    def closed_form(data, ys):
        held, limits = jnp.concatenate(data[::2]), jnp.concatenate(data[1::2])
        return ys - (ys @ held.T - limits[None]) @ jnp.linalg.solve(held @ held.T, held)

    def derivatives(project):
        gradient = jax.grad(lambda point: jnp.sum(jnp.sin(project(*point))))
        return jax.tree.leaves(jax.jit(lambda: jax.jvp(gradient, (point,), (shift,)))())

    for found, expected in zip(derivatives(searched), derivatives(closed_form), strict=True):
        atol = (1e-11 if dtype is np.float64 else 1e-4) * np.abs(expected).max()
        assert_allclose(found, expected, atol=atol, rtol=0)


def test_one_variable_and_failed_rows():
    """The projection is clip(y, lower, b / a); the last two rows are empty and NaN."""

    def total(a, b, lower, y):
        x = jax.vmap(lambda b, y: js.project(js.Polytope(a, b, lower=lower), y))(b, y)
        return jnp.sum(x)

    b, y = jnp.array([[4.0], [4], [4], [-9], [4]]), jnp.array([[5.0], [1], [-3], [0], [jnp.nan]])
    gradients = jax.jit(jax.grad(total, (0, 1, 2, 3)))(jnp.array([[2.0]]), b, -1.0, y)
    expected = [-1], [0.5, 0, 0, 0, 0], [1], [0, 1, 0, 0, 0]
    for found, value in zip(gradients, expected, strict=True):
        assert_allclose(np.ravel(found), value, atol=1e-15)


def test_equalities_and_pinned_entries_hold_even_if_y_already_meets_them():
    polytope = js.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], lower=[0.5, 0, 0], upper=[0.5, 1, 1])
    with jax.debug_nans(True):
        jacobian = jax.jit(jax.jacrev(js.project, 1))(polytope, jnp.array([0.5, 0.25, 0.25]))
    assert_allclose(jacobian, [[0, 0, 0], [0, 0.5, -0.5], [0, -0.5, 0.5]], atol=1e-15)
