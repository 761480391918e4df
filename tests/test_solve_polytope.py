"""`solve` on general polytopes: as a dense QP solver, and with the other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import problems
from jaxshadow import Status
from jaxshadow._program.dense import engine
from tests.reference import Constraints, shared_path
from tests.test_baselines import name

N, ROWS, EQUALITIES = 100, 48, 52


def solve_padded(Q, c, A_ub, b_ub, A_eq, b_eq, lower, upper, dtype=np.float64):
    """Pad with fixed variables and void rows, so that one compiled solve serves every problem."""

    def pad(array, *shape, value=0):
        widths = [(0, size - have) for size, have in zip(shape, np.shape(array), strict=True)]
        return np.pad(np.asarray(array, dtype), widths, constant_values=value)

    blocks = pad(A_ub, ROWS, N), pad(b_ub, ROWS), pad(A_eq, EQUALITIES, N), pad(b_eq, EQUALITIES)
    polytope = js.Polytope(*blocks, pad(lower, N), pad(upper, N))
    result = js.solve(js.Quadratic(pad(Q, N, N), pad(c, N)), polytope)
    return result, np.asarray(result.x, float)[: len(c)]


def planted_program(rng, eigenvalues):
    """A degenerate program, with dependent rows and some zero multipliers, and its least value."""
    n = len(eigenvalues)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q, x = basis * eigenvalues @ basis.T, np.maximum(rng.standard_normal(n), 0)
    G = rng.standard_normal((40, n)) * 10.0 ** rng.integers(-3, 4, (40, 1))
    E = rng.standard_normal((6, n))
    E[5] = 2 * E[0]
    sizes, active = np.linalg.norm(G, axis=1), np.arange(40) < 10
    h = G @ x + ~active * sizes * rng.uniform(0.1, 1, 40)
    multipliers = (np.arange(40) < 8) * rng.uniform(0.1, 1, 40) / sizes
    c = (x == 0) * rng.uniform(0.1, 1, n) - Q @ x - multipliers @ G - rng.standard_normal(6) @ E
    return (Q, c, G, h, E, E @ x, np.zeros(n), np.full(n, np.inf)), x @ (Q @ x / 2 + c)


def test_singular_and_ill_conditioned(dtype):
    rng = np.random.default_rng(0)
    spectra = [np.zeros(50), np.arange(50.0) < 5, np.geomspace(1e-10, 1, 50), np.ones(50)]
    for eigenvalues in spectra:
        for factor in (1e-6, 1, 1e6):
            (Q, c, *constraints), least = planted_program(rng, eigenvalues)
            result, x = solve_padded(factor * Q, factor * c, *constraints, dtype=dtype)
            assert result.success, result
            assert_allclose(x @ (Q @ x / 2 + c), least, atol=1e-9 if dtype is np.float64 else 2e-3)
            assert x.min() >= 0


def test_empty_and_unbounded(dtype):
    none, free = (np.zeros((0, 3)), []), (np.full(3, -np.inf), np.full(3, np.inf))
    Q, wedge = np.outer([1, -1, 0], [1, -1, 0]), [[1, 1, -2], [-1, -1, 1]]
    ray, x = solve_padded(Q, [-1, -1, 1], wedge, [1, 1], *none, *free, dtype=dtype)
    assert int(ray.status) == Status.UNBOUNDED and np.isfinite(x).all()
    empty, x = solve_padded(
        Q, [0] * 3, [[1, 1, 0], [-1, -1, 0]], [1, -2], *none, *free, dtype=dtype
    )
    assert int(empty.status) == Status.INFEASIBLE and np.isnan(x).all()


def test_dependent_equalities_whose_sides_are_only_rounding():
    A_eq, b_eq = [[1, -1, 0], [0, 1, -1], [1, 0, -1]], [1e-16, 0, -2e-16]
    bounds = np.zeros(3), np.full(3, np.inf)
    result, x = solve_padded(np.eye(3), [0] * 3, [[-1, -1, -1]], [-3], A_eq, b_eq, *bounds)
    assert result.success
    assert_allclose(x, 1)


@pytest.mark.parametrize(
    "name",
    "CVXQP1_S DUAL1 GENHS28 HS118 HS21 HS35MOD HS52 QADLITTL QAFIRO QPCBLEND S268 TAME".split(),  # noqa: SIM905
)
def test_maros_meszaros(name):
    shared_path("data/maros_meszaros")
    problem = problems.maros_meszaros(name)
    result, x = solve_padded(problem.Q, problem.c, **problem.constraints)
    assert result.success, result
    assert_allclose(result.value, problem.optimum, rtol=1e-7, atol=1e-7)
    assert Constraints.of(len(x), *problem.constraints.values()).violation(x) < 1e-9


@pytest.mark.parametrize(
    "solver", [js.ShadowCG(), js.ShadowCG(accelerate=False)], ids=["default", "published"]
)
def test_plain_function_on_bounded_and_unbounded_sets(solver):
    rng = np.random.default_rng(1)
    G, h = rng.standard_normal((10, 24, 5)), rng.uniform(0.2, 1, (10, 24))
    h[5:, 4:] = np.inf  # Four rows cannot bound five dimensions.
    weights, targets = rng.uniform(1, 10, 5), 2 * rng.standard_normal((10, 5))

    def run(G, h, target):
        def distance(x):
            return jnp.sum(weights * (x - target) ** 2) / 2

        return js.solve(distance, js.Polytope(G, h), solver=solver, tol=1e-10)

    result = jax.jit(jax.vmap(run))(G, h, targets)
    assert_array_equal(result.status, Status.SUCCESS)
    assert np.all((result.gap <= 1e-10) | (np.isinf(result.gap) & (result.residual <= 1e-10)))
    for row, target in enumerate(targets):
        expected = Constraints.of(5, G[row], h[row]).minimize(np.diag(weights), -weights * target)
        assert_allclose(result.x[row], expected, atol=1e-8)


VERTEX_SOLVERS = [js.FrankWolfe(), js.AwayFrankWolfe(), js.PairwiseFrankWolfe()]
CURVE_SOLVERS = [js.ShadowCG2(), js.ShadowWalk(), js.ShadowWalk(walk=True), js.ProjectedGradient()]


@pytest.mark.parametrize("solver", [js.ShadowCG(), *CURVE_SOLVERS, *VERTEX_SOLVERS], ids=name)
def test_every_solver_on_a_stack_in_a_product(solver, dtype):
    rng = np.random.default_rng(2)
    weights = rng.uniform(1, 10, 10).astype(dtype)
    tol = 0.05 if isinstance(solver, js.FrankWolfe) else 1e-9 if dtype is np.float64 else 1e-3

    def distance(x, target):
        return jnp.sum(weights * (jnp.append(x["a"], x["b"]) - target) ** 2) / 2

    for trial in range(6):
        G, h = rng.standard_normal((20, 4)).astype(dtype), rng.uniform(0.2, 1, 20).astype(dtype)
        is_bounded = trial < 4
        if not is_bounded:
            h[2:] = np.inf
        box = js.Box(np.zeros(2, dtype), np.ones(2, dtype))
        polytope = js.Product({"a": js.Stack(js.Polytope(G, h), 2), "b": box})
        target = 2 * rng.standard_normal(10).astype(dtype)
        result = js.solve(distance, polytope, args=(target,), solver=solver, tol=tol)
        if solver in VERTEX_SOLVERS and not is_bounded:
            assert int(result.status) == Status.UNBOUNDED
            continue
        assert result.success, (trial, result)

        parts = [Constraints.of(4, G, h)] * 2 + [Constraints.of(2, lower=0, upper=1)]
        constraints, scales = Constraints.side_by_side(parts), weights.astype(float)
        expected = constraints.minimize(np.diag(scales), -scales * target)
        x = np.append(result.x["a"], result.x["b"]).astype(float)
        assert constraints.violation(x) <= 100 * np.finfo(dtype).eps
        # With curvatures from 1 to 10, either certificate bounds the distance.
        bound = np.sqrt(2 * tol) if np.isfinite(result.gap) else 11 * np.sqrt(10) * tol
        assert np.linalg.norm(x - expected) <= bound


def test_an_eager_call_compiles_the_search_for_a_gap_only_after_a_failure(monkeypatch):
    calls, measure = [], engine.measure
    monkeypatch.setattr(engine, "measure", lambda *data: calls.append(1) or measure(*data))
    triangle = js.Polytope(A_ub=[[1.0, 1]], b_ub=1.0, lower=0.0)

    def solve(max_steps):
        return js.solve(cost, triangle, x0=jnp.zeros(2), max_steps=max_steps)

    def cost(x):
        return jnp.exp(-x[0]) + jnp.exp(-2 * x[1])

    assert solve(100).success and not calls
    # At the origin the gradient is (-1, -2), so the best vertex and the projected step are (0, 1).
    for result in (solve(0), jax.jit(solve)(0)):
        assert result.status == js.Status.MAX_STEPS
        assert_allclose([result.gap, result.residual], [2, 1], atol=1e-12)
