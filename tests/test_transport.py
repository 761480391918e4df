"""Transport and Birkhoff, against planted answers, SciPy's linear programs and DAQP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from tests.cases.networks import plans

SHAPE = (14, 19)


def planted(shape, rng, density, distance):
    """A plan, and a point that projects onto it. A third of its zeros have no multiplier.

    A low density gives zero marginals, and a support in many parts.
    """
    x = rng.integers(1, 32, shape) * (rng.random(shape) < density) / 32
    potentials = np.add.outer(*(rng.integers(-8, 8, size) for size in shape))
    return x, x + distance * (potentials - rng.integers(0, 3, shape) * (x == 0))


def holding(x, dtype):
    return js.Transport(x.sum(1).astype(dtype), x.sum(0).astype(dtype))


def violation(polytope, x):
    """Relative to the largest marginal."""
    x, rows, columns = (np.asarray(a, float) for a in (x, polytope.row_sums, polytope.column_sums))
    errors = np.r_[x.sum(1) - rows, x.sum(0) - columns]
    return np.abs(errors).max() / max(rows.max(), columns.max(), np.finfo(float).tiny)


def least_cost(polytope, w):
    rows, columns = np.asarray(polytope.row_sums, float), np.asarray(polytope.column_sums, float)
    _, _, sums, totals = plans(rows, columns * rows.sum() / columns.sum())
    options = dict(primal_feasibility_tolerance=1e-10, dual_feasibility_tolerance=1e-10)
    return scipy.optimize.linprog(w.ravel(), A_eq=sums, b_eq=totals, options=options).fun


def is_vertex(x):
    """Whether the support is a forest."""
    links = scipy.sparse.csr_array(np.pad(np.asarray(x) > 0, [(0, x.shape[1]), (x.shape[0], 0)]))
    return links.nnz + scipy.sparse.csgraph.connected_components(links, False)[0] == sum(x.shape)


def marginals(shape, rng, dtype):
    """Sets with equal, whole, random, and wildly different sums, some of them 0."""
    for draw in (
        np.ones,
        lambda size: rng.integers(0, 4, size),
        rng.random,
        lambda size: rng.random(size) ** 12 * (rng.random(size) < 0.8),
    ):
        yield js.Transport(*((sums / sums.sum()).astype(dtype) for sums in map(draw, shape)))


@jax.jit
def land(polytope, y, earlier):
    """Cold, and with the face of another point as the hint."""
    _, face, _ = polytope.find_face(earlier)
    return js.project(polytope, y, return_status=True), polytope.find_face(y, face)[::2]


def test_planted_projections_cold_and_warm(dtype):
    rng, eps, other = np.random.default_rng(0), np.finfo(dtype).eps, np.zeros(SHAPE)
    for density in 0, 0.02, 0.06, 0.2, 1:
        for distance in 0, 2**-8, 1, 2**10:
            expected, y = planted(SHAPE, rng, density, distance)
            polytope = holding(expected, dtype)
            scale = max(np.abs(y).max(), expected.sum(1).max())
            for earlier in other, y, y + 0.05 * rng.standard_normal(SHAPE):
                for x, status in land(polytope, y.astype(dtype), earlier.astype(dtype)):
                    assert status == 0 and x.dtype == dtype
                    assert_allclose(x, expected, rtol=0, atol=32 * eps * scale)
                    assert x.min() >= 0 and violation(polytope, x) <= 32 * eps
                    if distance <= 2**-8:
                        assert_array_equal(np.asarray(x) == 0, expected == 0)
            other = y


def test_distant_points_land_on_the_cheapest_plan(dtype):
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    for polytope in marginals(SHAPE, rng, dtype):
        # Products of row and column numbers are the hardest costs for the search.
        for w in rng.standard_normal(SHAPE), np.outer(*map(rng.random, SHAPE)):
            least = least_cost(polytope, w)
            for scale in 1e9, 1e25, np.finfo(dtype).max / 8:
                y, earlier = (-scale * w).astype(dtype), (scale * w[::-1]).astype(dtype)
                for x, status in land(polytope, y, earlier):
                    x = np.asarray(x)
                    assert status == 0 and is_vertex(x) and violation(polytope, x) <= 40 * eps
                    assert not x[polytope.row_sums == 0].any()
                    assert not x[:, polytope.column_sums == 0].any()
                    assert_allclose(np.sum(w * x), least, rtol=0, atol=max(1e-9, 256 * eps))


def test_forbidden_entries_cost_no_digits(dtype):
    rng = np.random.default_rng(2)
    blocks = np.equal.outer(*(np.arange(size) % 3 for size in SHAPE))
    for allowed in blocks, np.tri(*SHAPE, dtype=bool), rng.random(SHAPE) < 0.5:
        for forbidden in -1e9, np.finfo(dtype).min:
            expected, y = planted(SHAPE, rng, 0.4 * allowed, 0.25)
            y = np.where(allowed, y, forbidden).astype(dtype)
            for x, status in land(holding(expected, dtype), y, np.zeros_like(y)):
                assert status == 0
                assert_allclose(x, expected, rtol=0, atol=256 * np.finfo(dtype).eps)


def test_five_hundred_by_five_hundred(dtype):
    rng, eps = np.random.default_rng(3), np.finfo(dtype).eps
    # Two full blocks at the ends of a long path make the worst-conditioned Laplacian.
    dumbbell = np.eye(500) + np.eye(500, k=1)
    dumbbell[:150, :150] = dumbbell[-150:, -150:] = 1
    for density in 0.003, dumbbell:
        expected, y = planted((500, 500), rng, density, 0.25)
        polytope = holding(expected, dtype)
        x, status = js.project(polytope, y.astype(dtype), return_status=True)
        assert status == 0 and violation(polytope, x) <= 32 * eps
        assert_allclose(x, expected, rtol=0, atol=64 * eps * expected.sum(1).max())


@pytest.mark.parametrize("shape", [SHAPE, (9, 2)])
def test_lmo_is_the_cheapest_vertex(shape, dtype):
    rng, eps = np.random.default_rng(4), np.finfo(dtype).eps
    for polytope in marginals(shape, rng, dtype):
        noise, product = rng.standard_normal(shape), np.outer(*map(np.arange, shape)) / 64
        for w in noise, np.round(noise), 0 * noise, product:
            x = np.asarray(polytope.lmo(w.astype(dtype)))
            assert x.min() == 0 and is_vertex(x) and polytope.contains(x)
            assert_allclose(np.sum(w * x), least_cost(polytope, w), atol=max(1e-9, 64 * eps))


def test_birkhoff_lmo_is_the_best_assignment(dtype):
    rng = np.random.default_rng(5)
    ws = np.round(rng.standard_normal((8, 60, 60)) * np.geomspace(0.1, 1e4, 8)[:, None, None])
    ws[0] = np.outer(np.arange(60), np.arange(60))
    ws[6][rng.random((60, 60)) < 0.5] = np.finfo(dtype).max
    ws[7][rng.random((60, 60)) < 0.5] = np.inf
    for w, x in zip(ws, np.asarray(js.Birkhoff(60).lmo(ws.astype(dtype))), strict=True):
        assert_array_equal(x @ x.T, np.eye(60))
        assert w[x == 1].sum() == w[scipy.optimize.linear_sum_assignment(w)].sum()


def test_derivatives_on_a_support_in_several_parts():
    """Each is that of a piece that adjoins the kink, so it holds for one way to move the sums."""
    rows, columns = np.array([1, 0.5, 0, 0.5]), np.array([0.5, 1, 0.5])
    y = np.array([[0.1, 4, 0.3], [3, 0.2, 3.25], [0.7, 0.1, -0.4], [3.5, -0.6, 3.5]])
    constraints = plans(rows, columns)
    x = constraints.project(y.ravel()).reshape(4, 3)

    def project(sums, y):
        return js.project(js.Transport(sums[:4], sums[4:]), y)

    sums = np.r_[rows, columns]
    by_sums, by_y = map(np.asarray, jax.jit(jax.jacrev(project, (0, 1)))(sums, y))
    assert_allclose(by_y.reshape(12, 12), constraints.face_projector(x.ravel()), atol=1e-14)

    # A change of the sums counts as its projection onto those that keep the totals equal.
    signs = np.r_[np.ones(4), -np.ones(3)]
    assert_allclose(by_sums @ signs, 0, atol=1e-14)
    achieved = constraints.E @ by_sums.reshape(12, 7)
    assert_allclose(achieved, np.eye(7) - np.outer(signs, signs) / 7, atol=1e-14)

    bridges = (np.abs(by_sums).max(axis=2) > 1e-12) & (x < 1e-12)
    assert bridges.sum() == 2
    change = constraints.E @ bridges.ravel()
    moved = plans(*np.split(sums + 1e-3 * change, [4])).project(y.ravel()).reshape(4, 3)
    assert_allclose(by_sums @ change, (moved - x) / 1e-3, atol=1e-9)


def test_failed_rows_are_named_and_spare_the_gradient():
    columns = jnp.array([0.25, 0.75])
    rows = jnp.array([[0.5, 0.5], [0.5, 0.5 + 1e-9], [1.5, -0.5], [np.nan, 1], [np.inf, 1]])

    def corner(columns, y, rows):
        polytope = js.Transport(rows, columns)
        x, status = js.project(polytope, y, return_status=True)
        return x[0, 0], (status, polytope.lmo(y), polytope.contains(jnp.outer(rows, columns)))

    def total(columns, y):
        corners, checks = jax.vmap(corner, (None, None, 0))(columns, y, rows)
        return jnp.sum(corners), (corners, *checks)

    (by_columns, by_y), (corners, statuses, vertices, inside) = jax.jit(
        jax.grad(total, (0, 1), has_aux=True)
    )(columns, jnp.zeros((2, 2)))
    names = [js.Status(int(status)).name for status in statuses]
    assert names == ["SUCCESS", "INFEASIBLE", "INFEASIBLE", "NONFINITE", "NONFINITE"]
    assert_allclose(corners[0], 0.125, rtol=1e-15)
    assert np.isnan(corners[1:]).all() and np.isnan(vertices[1:]).all()
    assert inside.tolist() == [True, False, False, False, False]
    # With every entry positive, the corner is rows[0]/2 + columns[0]/2 − total/4 + the part of y.
    assert_allclose(by_y, [[0.25, -0.25], [-0.25, 0.25]], atol=1e-15)
    assert_allclose(by_columns, [0.375, -0.125], atol=1e-15)


def test_sums_rounded_to_float32_serve_a_float64_point():
    rng = np.random.default_rng(6)
    rows, columns = (rng.dirichlet(np.ones(size)).astype(np.float32) for size in SHAPE)
    assert abs(rows.sum(dtype=float) - columns.sum(dtype=float)) > 1e-10
    polytope = js.Transport(rows, columns)
    x = js.project(polytope, rng.standard_normal(SHAPE))
    assert x.dtype == np.float64 and polytope.contains(x) and violation(polytope, x) < 1e-6


def test_a_single_column_is_a_single_point():
    assert js.project(js.Transport([1, 0, 2], [3]), [[5], [7], [-9]]).tolist() == [[1], [0], [2]]


def test_solve_and_its_derivative_in_the_sums():
    rng = np.random.default_rng(7)
    root, c = rng.standard_normal((20, 20)), 3 * rng.standard_normal(20)
    Q = root @ root.T / 20 + 0.1 * np.eye(20)
    sums = np.r_[rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(5))]
    change = plans(sums[:4], sums[4:]).E @ rng.standard_normal(20)

    def solve(sums):
        return js.solve(js.Quadratic(Q, c), js.Transport(sums[:4], sums[4:])).x.ravel()

    def expected(step):
        return plans(*np.split(sums + step * change, [4])).minimize(Q, c)

    x, tangent = jax.jvp(solve, (sums,), (change,))
    assert_allclose(x, expected(0), atol=1e-7)
    assert_allclose(tangent, (expected(1e-6) - expected(-1e-6)) / 2e-6, atol=1e-6)


def test_a_batch_never_reaches_lapack_as_one():
    """Two batched factorizations at once can hang XLA's CPU runtime."""
    project = jax.jit(lambda y: js.project(js.Birkhoff(3), y))
    program = project.trace(np.zeros((7, 3, 3))).lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in program.splitlines() if "@lapack" in line]
    assert calls and not any("tensor<7x" in line for line in calls)


def test_only_birkhoff_suits_dicg():
    assert js.Birkhoff(3).is_standard_form
    assert not js.Transport([1, 2], [1.5, 1.5]).is_standard_form


@pytest.mark.parametrize(
    ("rows", "columns", "message"),
    [
        ([1, 1], [1, 1.001], "row_sums add up to 2.0, but column_sums to 2.001"),
        ([1e-20], [2e-20], "The set is empty"),
        ([2, -1], [1], "row_sums must not be negative"),
        ([1], [np.nan], "column_sums contains NaN"),
        ([np.inf], [np.inf], "row_sums must be finite"),
        ([[1]], [1], r"row_sums must have shape \(n,\).*has shape \(1, 1\)"),
        ([0], [], "column_sums must have shape"),
    ],
)
def test_bad_sums_are_named(rows, columns, message):
    with pytest.raises(ValueError, match=message):
        js.Transport(rows, columns)


def test_a_transposed_point_is_refused():
    with pytest.raises(ValueError, match=r"y has shape \(1, 2\).*shape \(2, 1\)"):
        js.project(js.Transport([1, 1], [2]), [[0, 0]])
