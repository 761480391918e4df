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


def flat_set(n):
    """sum(x) = 1 as two inequalities, x₀ = x₁ = x₂ as a cycle of three, and x₃ ≥ 0 as a row."""
    eye = np.eye(n)
    cycle = eye[:3] - eye[[1, 2, 0]]
    A = np.r_[[np.ones(n), -2 * np.ones(n)], cycle, -eye[3:4], eye[4:10]]
    equalities = np.r_[[np.ones(n)], cycle]
    b = np.r_[1, -2, 0, 0, 0, 0, np.full(len(A) - 6, 9)]
    return js.Polytope(A, b), np.eye(n) - np.linalg.pinv(equalities) @ equalities


@pytest.mark.parametrize(("n", "dtype"), [(5, np.float64), (14, np.float32)], ids=["tall", "wide"])
def test_equalities_that_are_written_as_inequalities_hold_where_y_meets_them(n, dtype):
    """The projection is smooth across them, though no multiplier is positive."""
    polytope, projector = flat_set(n)
    rng = np.random.default_rng(0)
    ys = 1 / n + 0.01 * rng.standard_normal((ROWS, n)) @ projector
    ys[::3] += 0.1
    cotangents = rng.standard_normal(ys.shape)

    @jax.jit
    def pull_back(ys, cotangents):
        return jax.vjp(lambda ys: js.project(polytope, ys), ys)[1](cotangents)[0]

    found = pull_back(ys.astype(dtype), cotangents.astype(dtype))
    assert_allclose(found, cotangents @ projector, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("entry", ["shadow", "solve"])
def test_shadows_and_solutions_keep_such_equalities_too(entry):
    (polytope, projector), x = flat_set(5), jnp.full(5, 0.2)
    move = jnp.asarray(0.01 * projector[4])
    function = {
        "shadow": lambda v: js.shadow(polytope, x, -v),
        "solve": lambda v: js.solve(lambda z: jnp.sum((z - x - v) ** 2), polytope).x,
    }[entry]
    assert_allclose(jax.jit(jax.jacfwd(function))(move), projector, atol=1e-12)


def test_a_point_on_a_bound_keeps_its_gradient_unless_the_set_has_no_room():
    def jacobian(total):
        polytope = js.Polytope([[1, 1, 0]], total, lower=0)
        return jax.jacfwd(js.project, 1)(polytope, jnp.zeros(3))

    roomy, flat = jax.jit(jax.vmap(jacobian))(jnp.array([1.0, 0.0]))
    assert_allclose(roomy, np.eye(3), atol=1e-15)
    assert_allclose(flat, np.diag([0, 0, 1]), atol=1e-15)
