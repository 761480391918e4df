"""The losses equal their definitions, with the minima from independent solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.cases import CASES


def values_and_gradients(loss, case, *rows):
    with jax.enable_x64(False):
        polytope = case.polytope(np.float32)
        on_row = jax.value_and_grad(lambda *row: loss(polytope, *map(case.point, row)))
        found = jax.jit(jax.vmap(on_row))(*rows)
    assert found[0].dtype == np.float32
    return found


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_fenchel_young(case):
    region = case.constraints
    scores, others = 2 * np.random.default_rng(0).standard_normal((2, 3, region.n))
    x, target = (np.array([region.project(row) for row in rows]) for rows in (scores, others))
    conjugate = np.sum(scores * x - x**2 / 2, axis=1)
    values, slopes = values_and_gradients(js.losses.fenchel_young, case, scores, target)
    assert_allclose(values, conjugate + np.sum(target**2 / 2 - scores * target, axis=1), atol=1e-4)
    assert_allclose(slopes, x - target, atol=1e-4)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_spo_plus(case):
    region, rng = case.constraints, np.random.default_rng(0)
    # A combination of the constraints' normals has a least value, also on an unbounded set.
    costs, tilted = -(rng.random((2, 3, len(region.G))) ** 3) @ region.G
    if len(region.G) == 1:
        # Only exact multiples of a lone normal do, so they must survive rounding.
        costs, tilted = -rng.integers(1, 4, (2, 3, 1)) / 4 @ region.G
    predicted = (costs + tilted) / 2
    values, slopes = values_and_gradients(js.losses.spo_plus, case, predicted, costs)
    for value, slope, c, guess in zip(values, slopes, costs, predicted, strict=True):
        best = scipy.optimize.linprog(c, *region, bounds=(None, None)).x
        right = -region.least(2 * guess - c) + 2 * guess @ best - region.least(c)
        assert_allclose(value, right, atol=1e-4, rtol=1e-4)
        # The loss is ⟨2·predicted − costs, gradient⟩/2 for every subgradient.
        assert_allclose((2 * guess - c) @ np.asarray(slope) / 2, right, atol=1e-4, rtol=1e-4)


def test_spo_plus_has_its_gradient_in_each_row():
    def total(predicted):
        losses = js.losses.spo_plus(js.Box([0, 0], [1, np.inf]), predicted, [1.0, 2.0])
        return jnp.nansum(losses), losses

    rows = jnp.array([[0.0, 3.0], [1.0, 0.0], [np.nan, 3.0]])
    slopes, losses = jax.grad(total, has_aux=True)(rows)
    assert_array_equal(losses, [1, np.nan, np.nan])
    assert_array_equal(slopes, [[-2, 0], [0, 0], [0, 0]])


def test_other_derivatives_of_fenchel_young():
    """On the face of the first two entries, x = (s₀ − s₁ + r, s₁ − s₀ + r, 0)/2."""

    def loss(scores, target, radius):
        return js.losses.fenchel_young(js.Simplex(3, radius), scores, target)

    point = jnp.array([1.0, 0.5, -2.0]), jnp.array([0.0, 1.0, 0.0]), 1.0
    _, by_target, by_radius = jax.grad(loss, (0, 1, 2))(*point)
    assert_allclose(by_target, point[1] - point[0])
    assert_allclose(by_radius, 0.25)
    hessian = jax.jit(jax.hessian(loss, (0, 2)))(*point)
    assert_allclose(hessian[0][0], [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]])
    assert_allclose([hessian[0][1], hessian[1][0]], [[0.5, 0.5, 0]] * 2)
    assert_allclose(hessian[1][1], -0.5)


def test_masked_and_failed_rows(dtype):
    def total(scores, radius):
        losses = js.losses.fenchel_young(js.Simplex(3, radius), scores, [1, 0, 0])
        return jnp.sum(losses), losses

    low = np.finfo(dtype).min
    scores = jnp.array([[0, 0, -np.inf], [0, 0, low], [np.nan, 0, 0], [-np.inf, 0, 0]])
    (slopes, by_radius), losses = jax.grad(total, (0, 1), has_aux=True)(scores, 1.0)
    assert_array_equal(losses, [0.25, 0.25, np.nan, np.inf])
    assert_array_equal(slopes, [[-0.5, 0.5, 0]] * 2 + [[0, 0, 0], [-1, 0.5, 0.5]])
    assert by_radius == -1.5


@pytest.mark.lenient
def test_a_perturbed_vertex_of_the_simplex_is_softmax():
    scores = jnp.array([0.5, 0.0, -1.0])
    smooth = optax.perturbations.make_perturbed_fun(lambda s: js.Simplex(3).lmo(-s), 20_000, 1.0)
    right = scipy.special.softmax(scores)
    assert_allclose(smooth(jax.random.key(0), scores), right, atol=0.02)
    jacobian = jax.jacobian(smooth, 1)(jax.random.key(0), scores)
    assert_allclose(jacobian, np.diag(right) - np.outer(right, right), atol=0.03)
