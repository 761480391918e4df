"""The projection curve of general polytopes, against an independent solver and the lasso path."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.linear_model import lars_path

import jaxshadow as js
from tests.planted import Shape, plant_many
from tests.reference import Constraints

SMALL = (6, 40)
"""One shape for all the small sets, which are padded to it, so that they share a program."""


@jax.jit
@jax.vmap
def trace(A, b, x, w, times):
    curve = js.projection_curve(js.Polytope(A, b), x, w)
    return curve, curve(times)


def padded(A, b, x, w, shape):
    (m, n), (columns, rows) = np.shape(A), shape
    return (
        np.pad(np.asarray(A, float), ((0, rows - m), (0, columns - n))),
        np.pad(np.asarray(b, float), (0, rows - m), constant_values=np.inf),
        *(np.pad(np.asarray(v, float), (0, columns - n)) for v in (x, w)),
    )


def run(problems, shape, dtype, batch=24):
    """The curves, their samples, and the times of those. The batch is filled with repeats."""
    rows = itertools.islice(itertools.cycle(problems), batch)
    A, b, x, w = map(np.array, zip(*(padded(*row, shape) for row in rows), strict=True))
    times = np.geomspace(0.01, 100, 25) / np.abs(w).max(axis=1, keepdims=True)
    curves, points = jax.device_get(trace(*(jnp.asarray(a, dtype) for a in (A, b, x, w, times))))
    return curves, points, times


def check(problems, shape, dtype, atol):
    curves, points, times = run(problems, shape, dtype, len(problems))
    assert not curves.status.any()
    for (A, b, x, w), found, row in zip(problems, points, times, strict=True):
        expected = [Constraints.of(len(x), A, b).project(x - time * w) for time in row]
        scale = np.maximum(row * np.abs(w).max(), 1)[:, None]
        assert_allclose(found[:, : len(x)] / scale, expected / scale, atol=atol, rtol=0)
    return curves


def random_polytope(rng, n, m):
    return (
        rng.standard_normal((m, n)),
        rng.uniform(0.5, 1.5, m),
        np.zeros(n),
        rng.standard_normal(n),
    )


def lattice(rng):
    """Small integers throughout: many constraints meet, and many events coincide."""
    n, m = SMALL
    w = rng.integers(-2, 3, n)
    w[0] = 1
    return rng.integers(-1, 2, (m, n)), rng.integers(1, 3, m), np.zeros(n), w.astype(float)


def cross_polytope(rng):
    """Half of the 32 facets meet at each vertex."""
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=5)))
    return signs, np.ones(32), np.eye(5)[rng.integers(5)], rng.standard_normal(5)


def crowded_start(rng):
    """The start is the apex of twelve rows, some of them repeated."""
    A, b, x, w = random_polytope(rng, 6, 30)
    A[:12, 0], b[:12] = np.abs(A[:12, 0]) + 1, 0
    return np.r_[A, 3 * A[8:16]], np.r_[b, 3 * b[8:16]], x, w


def flat(rng):
    """Two equalities, each written as two inequalities."""
    A, b, x, w = random_polytope(rng, 6, 30)
    b[:2] = 0
    return np.r_[A, -A[:2]], np.r_[b, 0, 0], x, w


def unbounded(rng):
    return random_polytope(rng, 6, 8)


def generic(rng):
    return random_polytope(rng, *SMALL)


def test_a_segment_that_is_neither_shadow_nor_in_face(dtype):
    A = np.r_[[[2, -1, -1]], np.eye(3), -np.eye(3)]
    curves, _, _ = run([(A, [3, 4, 4, 4, 0, 0, 0], np.zeros(3), [-3, 1, 0])], SMALL, dtype)
    times, points = curves.times[0], curves.points[0][:, :3]
    assert curves.status[0] == js.Status.SUCCESS
    assert curves.kinds[0][:2].tolist() == [js.Curve.SHADOW, js.Curve.GENERAL]
    atol = 100 * np.finfo(dtype).eps
    assert_allclose(times[1], 0.5, atol=atol)
    assert_allclose(points[1], [1.5, 0, 0], atol=atol)
    assert_allclose((points[2] - points[1]) / (times[2] - times[1]), [0.6, 0, 1.2], atol=atol)


@pytest.mark.parametrize("make", [generic, lattice, cross_polytope, crowded_start, flat, unbounded])
def test_degenerate_curves_equal_the_projection(make, dtype):
    rng = np.random.default_rng(0)
    check([make(rng) for _ in range(24)], SMALL, dtype, 1e-9 if dtype is np.float64 else 1e-4)


def through_planted_points(kind, batches, dtype):
    """The status of each curve, and its error at the time when it must pass a known point."""
    count, rng = 24 * batches, np.random.default_rng(0)
    constraints, ys, xs = plant_many(Shape("", *SMALL, 0, False), kind, count)
    starts = xs + 3 * rng.standard_normal(xs.shape)
    inputs = constraints["A_ub"], constraints["b_ub"], starts, starts - ys, np.ones((count, 25))
    parts = zip(*(np.split(a.astype(dtype), batches) for a in inputs), strict=True)
    curves, points = jax.tree.map(lambda *a: np.concatenate(a), *(trace(*part) for part in parts))
    return curves.status, np.abs(points[:, 0] - xs).max(axis=1) / np.abs(ys).max()


def test_a_curve_through_nearly_parallel_rows(dtype):
    """Along much of it, rows that are not active are within rounding of being so."""
    status, errors = through_planted_points("nearly parallel rows", 1, dtype)
    assert not status.any()
    assert errors.max() < (1e-9 if dtype is np.float64 else 1e-3)


def test_rows_that_are_all_but_identical_do_not_fill_the_buffer():
    """At an angle of √ε, rounding the rows moves the answer by about √ε."""
    status, errors = through_planted_points("almost identical rows", 5, np.float64)
    assert not status.any()
    assert errors.max() < 2 * np.finfo(float).eps ** 0.5


def test_a_curve_that_float32_cannot_resolve_is_stalled():
    with jax.enable_x64(False):
        status, errors = through_planted_points("everything at once", 12, np.float32)
    assert set(status.tolist()) <= {js.Status.SUCCESS, js.Status.STALLED}
    assert np.mean(status == js.Status.SUCCESS) > 0.97
    assert errors[status == js.Status.SUCCESS].max() < 1e-3


def test_random_curves_equal_the_projection_and_have_every_kind_of_segment():
    rng = np.random.default_rng(1)
    problems = [random_polytope(rng, n, 4 * n) for n in (5, 10, 20) for _ in range(2)]
    curves = check(problems, (20, 80), np.float64, 1e-10)
    kinds = {
        kind for row, count in zip(curves.kinds, curves.count, strict=True) for kind in row[:count]
    }
    assert kinds == {js.Curve.SHADOW, js.Curve.IN_FACE, js.Curve.PLATEAU, js.Curve.GENERAL}


def test_the_lasso_dual_breaks_at_the_lasso_knots():
    X, y = load_diabetes(return_X_y=True)
    y = y - y.mean()
    alphas = lars_path(X, y, method="lasso")[0]
    knots = 1 / (len(X) * alphas[alphas > 1e-12])
    curve = js.projection_curve(js.Polytope(np.r_[X.T, -X.T], 1), np.zeros(len(X)), -y, 32)
    assert curve.status.item() == js.Status.SUCCESS and len(knots) == 12
    assert_allclose(curve.times[1 : curve.count], knots, rtol=1e-9)
