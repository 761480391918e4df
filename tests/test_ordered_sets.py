"""Monotone and Permutahedron on long, tied and distant input."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.isotonic import isotonic_regression

import jaxshadow as js
from tests.cases.orders import monotone, permutahedron

LONG = 100_000
RAMP = np.linspace(0, 1, LONG)
SEQUENCES = {
    "noisy ramp": lambda rng: 5 * RAMP + rng.standard_normal(LONG),
    "offset noise": lambda rng: 1e4 + rng.standard_normal(LONG),
    "outlier at the end": lambda rng: np.r_[RAMP[:-1], -3e4],
    "outlier at the start": lambda rng: np.r_[3e4, RAMP[1:]],
    "sawtooth": lambda rng: RAMP + np.arange(LONG) % 317 / 100,
    "falling": lambda rng: -RAMP,
    "two levels": lambda rng: np.where(RAMP < 0.4, 0.7, 0.1),
    "ties": lambda rng: np.full(LONG, 0.1),
}


def exactly(values, dtype):
    """The nearest numbers of a dtype, in float64."""
    return np.asarray(values, dtype).astype(float)


def pooled(values):
    """Isotonic regression, with each block's mean taken again in extended precision."""
    starts = scipy.optimize.isotonic_regression(values).blocks
    sums = np.add.reduceat(values.astype(np.longdouble), starts[:-1])
    return np.repeat(sums / np.diff(starts), np.diff(starts)).astype(float), starts


@jax.jit
def project_with_tangent(polytope, y, direction):
    x, tangent = jax.jvp(functools.partial(js.project, polytope), (y,), (direction,))
    return x, tangent, polytope.contains(x)


@pytest.mark.parametrize("name", SEQUENCES)
def test_long_isotonic_regression(name, dtype):
    y, eps = exactly(SEQUENCES[name](np.random.default_rng(0)), dtype), np.finfo(dtype).eps
    x, tangent, inside = project_with_tangent(js.Monotone(LONG), *[jnp.asarray(y, dtype)] * 2)
    expected, starts = pooled(y)
    assert inside and (np.diff(x) >= 0).all()
    assert len(np.unique(x)) < len(starts)
    assert_allclose(x, expected, atol=4 * eps * np.mean(np.abs(y)), rtol=2 * eps)
    assert_allclose(x, isotonic_regression(y), atol=1e-9, rtol=1e-9 + 8 * eps)
    # The set is a cone, so the derivative along y is the projection again.
    assert_allclose(tangent, expected, atol=32 * eps * np.mean(np.abs(y)), rtol=2 * eps)


@pytest.mark.parametrize("spread", [1e-3, 0.3, 1e3])
@pytest.mark.parametrize("kind", ["ranks", "top k", "normal"])
def test_long_permutahedron(kind, spread, dtype):
    rng = np.random.default_rng(1)
    weights = {"ranks": RAMP, "top k": RAMP > 0.9, "normal": rng.standard_normal(LONG)}[kind]
    weights, y = exactly(weights, dtype), exactly(spread * rng.standard_normal(LONG), dtype)
    polytope = js.Permutahedron(jnp.asarray(weights, dtype))
    x, tangent, inside = project_with_tangent(
        polytope, jnp.asarray(y, dtype), jnp.ones(LONG, dtype)
    )
    order = np.argsort(y)
    expected = y[order] - pooled(y[order] - np.sort(weights))[0]
    atol = 8 * np.finfo(dtype).eps + 8 * np.finfo(float).eps * np.abs(y).max()
    assert_allclose(np.asarray(x)[order], expected, atol=atol * weights.max(), rtol=0)
    assert inside and weights.min() <= x.min() and x.max() <= weights.max()
    assert not np.any(tangent)


def test_distant_scores_give_average_ranks(dtype):
    rng = np.random.default_rng(2)
    scales = np.geomspace(1e2, np.finfo(dtype).max / 4, 32)[:, None]
    ys = (scales * rng.integers(-3, 4, (32, 40))).astype(dtype)
    ranks = js.project(js.Permutahedron(np.arange(40, 0, -1)), ys)
    assert_allclose(ranks, scipy.stats.rankdata(ys, axis=1), rtol=2 * np.finfo(dtype).eps)

    xs = np.asarray(js.project(js.Monotone(40, -0.1, 0.3), ys))
    assert (np.diff(xs) >= 0).all() and (xs >= dtype(-0.1)).all() and (xs <= dtype(0.3)).all()


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def survey(polytope, y, x, w, d):
    directions = js.shadow(polytope, x, w), js.in_face_shadow(polytope, x, w)
    methods = polytope.max_step(x, d), polytope.lmo(w), polytope.violation(y)
    return js.project(polytope, y), *directions, *methods


def check_against(constraints, polytope, dtype):
    """Whole numbers make for ties in the points, the gradients and the multipliers."""
    rng, atol = np.random.default_rng(3), 1e-9 if dtype is np.float64 else 1e-5
    ys, ws = rng.integers(-3, 4, (2, 60, constraints.n)).astype(float)
    ws[::4] = -np.sort(ws[::4] - ws[::4].mean(axis=1, keepdims=True))[:, ::-1]
    xs = np.array([constraints.project(y) for y in ys])
    ds = np.array([constraints.shadow(x, w) for x, w in zip(xs, ws, strict=True)])
    xs[np.abs(xs) < 1e-12] = ds[np.abs(ds) < 1e-12] = 0
    found = survey(polytope, *(jnp.asarray(a, dtype) for a in (ys, xs, ws, ds)))
    for y, x, w, d, *row in zip(ys, xs, ws, ds, *map(np.asarray, found), strict=True):
        point, shadow, in_face, step, vertex, violation = row
        assert_allclose([point, shadow], [x, d], atol=atol)
        assert_allclose(in_face, -constraints.face_projector(x) @ w, atol=atol)
        assert_allclose(step, constraints.max_step(x, d), rtol=10 * atol)
        assert violation >= constraints.violation(y)
        assert (violation > 0) == (constraints.violation(y) > 0)
        least = constraints.least(w)
        assert np.isfinite(vertex).all() == np.isfinite(least)
        if np.isfinite(least):
            assert_allclose(w @ vertex, least, atol=10 * atol)


@pytest.mark.parametrize(
    "weights", [[3, 1, 4, 2, 5], [0, 0, 1, 0, 0], [1, 0, 1, 0, 1], [-2, 0, 0, 0, 2], [1] * 5]
)
def test_permutahedron_with_ties(weights, dtype):
    polytope = js.Permutahedron(jnp.asarray(weights, dtype))
    check_against(permutahedron(np.array(weights, float)), polytope, dtype)


@pytest.mark.parametrize(
    "bounds", [(-np.inf, np.inf), (-1.0, np.inf), (-np.inf, 0.0), (-1.0, 1.0), (0.5, 0.5)]
)
def test_monotone_with_each_kind_of_bound(bounds, dtype):
    check_against(monotone(5, *bounds), js.Monotone(5, *bounds), dtype)


@pytest.mark.parametrize(
    ("polytope", "constraints"),
    [
        (js.Monotone(5), monotone(5)),
        (js.Permutahedron([1, 0, 3, 1, 2]), permutahedron(np.array([1, 0, 3, 1, 2]))),
    ],
    ids=["Monotone", "Permutahedron"],
)
def test_quadratic_programs(polytope, constraints):
    rng = np.random.default_rng(4)
    for least in np.geomspace(1, 1e-3, 12):
        turn = scipy.stats.ortho_group.rvs(5, random_state=rng)
        Q = turn * np.geomspace(1, least, 5) @ turn.T
        c = -Q @ rng.normal(1, 2, 5)
        result = js.solve(js.Quadratic(Q, c), polytope)
        assert result.success
        assert_allclose(result.x, constraints.minimize(Q, c), atol=1e-8)


def test_one_entry():
    y, w = np.array([[3.0], [-3.0]]), np.array([[1.0], [1.0]])
    found = survey(js.Permutahedron([2.0]), y, 2 * w, w, w)
    assert_array_equal(np.column_stack(found), [[2, 0, 0, 0, 2, 1], [2, 0, 0, 0, 2, 5]])
    found = survey(js.Monotone(1, lower=-1), y, np.maximum(y, -1), w, -w)
    assert_array_equal(np.column_stack(found), [[3, -1, -1, 4, -1, 0], [-1, 0, 0, 0, -1, 2]])


def test_traced_nonsense_gives_a_status_and_no_gradient():
    def total(build, number):
        x, status = js.project(build(number), jnp.array([2.0, 0.0, 9.0]), return_status=True)
        return jnp.sum(x), status

    for build, numbers, failure in [
        (lambda upper: js.Monotone(3, 0.0, upper), [4.0, -1.0], js.Status.INFEASIBLE),
        (lambda top: js.Permutahedron([0.0, 1.0, top]), [4.0, np.inf], js.Status.NONFINITE),
    ]:
        differentiate = jax.grad(functools.partial(total, build), has_aux=True)
        gradients, statuses = jax.jit(jax.vmap(differentiate))(jnp.array(numbers))
        assert statuses.tolist() == [js.Status.SUCCESS, failure]
        assert_allclose(gradients, [1, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: js.Monotone(0), "at least 1"),
        (lambda: js.Monotone(3, 1, 0), "empty"),
        (lambda: js.Monotone(3, lower=np.inf), "empty"),
        (lambda: js.Monotone(3, upper=np.nan), "upper contains NaN"),
        (lambda: js.Monotone(3, lower=[0, 1, 2]), r"lower .* shape \(3,\).*Polytope"),
        (lambda: js.Permutahedron(4), r"shape \(n,\).*shape \(\)"),
        (lambda: js.Permutahedron([]), r"shape \(0,\)"),
        (lambda: js.Permutahedron([1, np.inf]), "finite"),
    ],
)
def test_nonsense_is_rejected(build, message):
    with pytest.raises(ValueError, match=message):
        build()
