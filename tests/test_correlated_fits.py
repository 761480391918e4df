"""Fits of raw, strongly correlated features, which a diagonal model of the Hessian misjudges."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import rescaled


def promise(dtype):
    return 1e-3 if dtype is np.float32 else 1e-8


def correlated(seed, rows, columns, dtype):
    """Uncentred features from five factors, in units from 0.01 to 1,000."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 5)) @ rng.normal(size=(5, columns))
    features += 0.1 * rng.normal(size=(rows, columns)) + rng.uniform(0, 20, columns)
    y = features @ (rng.random(columns) < 0.5) / columns + 0.05 * rng.normal(size=rows)
    return (features * 10 ** rng.uniform(-2, 3, columns)).astype(dtype), y.astype(dtype)


def error(A, y, x, lower):
    """In the sum of squares, relative to the least that LAPACK or Lawson and Hanson find."""
    A, y, x = (np.asarray(array, float) for array in (A, y, x))
    unit = A / np.linalg.norm(A, axis=0)
    least = scipy.optimize.nnls(unit, y)[1] ** 2 if lower == 0 else np.linalg.lstsq(unit, y)[1][0]
    return np.sum((A @ x - y) ** 2) / least - 1


def squares(x, A, y):
    return jnp.sum((A @ x - y) ** 2)


@pytest.mark.parametrize("structured", [True, False], ids=["LeastSquares", "function"])
def test_free_and_nonnegative_fits(structured, dtype):
    for seed in range(16 if structured else 3):
        A, y = correlated(seed, 300, 160, dtype)
        fun, args = (js.LeastSquares(A, y), ()) if structured else (squares, (A, y))
        for lower in (0, -np.inf):
            result = js.solve(fun, js.Box(np.full(160, lower, dtype), np.inf), args=args)
            assert result.success and error(A, y, result.x, lower) < promise(dtype)
            # Adding one bound at a time would take several projections for each.
            assert result.counts.projections < 400


@pytest.mark.parametrize(
    "solver", [js.ShadowCG(), js.ProjectedGradient()], ids=["default", "plain"]
)
def test_no_success_along_a_flat_valley(solver, dtype):
    """The start is 1% above the least value, along the Hessian's flattest direction."""
    A, y = correlated(0, 300, 160, dtype)
    sizes = np.linalg.norm(A.astype(float), axis=0)
    best, (least,), *_ = np.linalg.lstsq(A / sizes, y.astype(float))
    _, singular, directions = np.linalg.svd(A / sizes)
    start = ((best + np.sqrt(least / 100) / singular[-1] * directions[-1]) / sizes).astype(dtype)
    free = js.Box(-np.inf, np.inf)
    result = js.solve(js.LeastSquares(A, y), free, start, solver=solver, max_steps=200)
    assert bool(result.success) == (error(A, y, result.x, -np.inf) < promise(dtype))
    assert result.success or isinstance(solver, js.ProjectedGradient)


def test_planted_likelihoods_on_a_large_box(dtype):
    losses = ["logistic", "Poisson"]
    problems, which = rescaled.batch(0, "Box", losses, 4, 150, dtype)
    result = rescaled.solver("Box", losses, 150)(problems, which)
    assert_array_equal(result.status, js.Status.SUCCESS)
    assert rescaled.errors(problems, which, losses, result.x).max() <= 1


def test_a_hessian_too_large_to_form():
    """A string of n beads under unit loads hangs in a parabola. The condition number is 1e7."""
    n = 5000

    def energy(x):
        return jnp.sum(jnp.diff(x, prepend=0.0, append=0.0) ** 2) / 2 - jnp.sum(x)

    result = js.solve(energy, js.Box(np.zeros(n), np.inf)).raise_on_failure()
    beads = np.arange(1, n + 1)
    assert_allclose(result.value, -np.sum(beads * (n + 1 - beads)) / 4, rtol=1e-8)
