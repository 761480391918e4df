"""Models as they are written, on public data. The least values are Clarabel's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import models, problems
from benchmarks.suites.large_models import linear_program

pytestmark = pytest.mark.lenient
needs_data = pytest.mark.skipif(not problems.DATA.exists(), reason="the public data are absent")


def promise(dtype):
    return 1e-8 if dtype is np.float64 else 1e-3


@pytest.mark.parametrize("name", ["quantile", "svm", "control"])
def test_raw_features_and_heavy_prices_in_float32(name):
    model = getattr(models, name)()
    with jax.enable_x64(False):
        result = model.solve(*model.args)
    assert result.success
    assert_allclose(result.value, model.least(), rtol=promise(np.float32))


def test_fair_rates_from_a_start_inside(dtype):
    model = models.sharing(600, seed=2)
    with jax.enable_x64(dtype is np.float64):
        result = model.solve(*model.args)
    assert result.success and result.x.dtype == dtype
    assert_allclose(result.value, model.least(), rtol=promise(dtype))


@needs_data
def test_a_trend_is_right_or_fails(dtype):
    model = models.trend()
    result = model.solve(*model.args)
    assert result.success or dtype is np.float32
    if result.success:
        assert_allclose(result.value, model.least(), rtol=promise(dtype))


@needs_data
def test_windows_of_a_portfolio_under_one_gradient():
    """By the envelope theorem, the value's slope in the forecast is minus the weights."""
    windows = [models.portfolio(window) for window in (0, 9, 10, 19, 40)]

    def value(forecast, past):
        result = windows[0].solve(forecast, past)
        return jnp.where(result.success, result.value, 0), result

    args = map(np.stack, zip(*(each.args for each in windows), strict=True))
    with jax.enable_x64(False):
        slopes, result = jax.device_get(jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(*args))
    least = np.array([each.least() for each in windows])
    is_empty = np.isinf(least)
    assert_array_equal(result.status, np.where(is_empty, js.Status.INFEASIBLE, js.Status.SUCCESS))
    assert_allclose(result.value[~is_empty], least[~is_empty], rtol=promise(np.float32))
    assert_allclose(slopes, np.where(is_empty[:, None], 0, -result.x), atol=1e-6)


@needs_data
def test_an_empty_set_whose_proof_is_a_long_chain():
    c, constraints = linear_program("infeasible/vol1")
    result = js.solve(js.Quadratic(0 * c, c), js.SparsePolytope(**constraints))
    assert result.status == js.Status.INFEASIBLE


@needs_data
def test_a_program_whose_answers_are_unbounded():
    c, constraints = linear_program("greenbeb")
    result = js.solve(js.Quadratic(0 * c, c), js.SparsePolytope(**constraints))
    assert result.success
    assert_allclose(result.value, -4302260.2612066, rtol=1e-8)  # by HiGHS


@needs_data
def test_a_program_whose_small_equations_lag():
    problem = problems.sparse_maros_meszaros("QETAMACR")
    result = js.solve(js.Quadratic(problem.Q, problem.c), js.SparsePolytope(**problem.constraints))
    assert result.success
    assert_allclose(result.value, problem.optimum, rtol=1e-8)
