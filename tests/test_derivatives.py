"""Derivatives of `project` and `solve`, against formulas and an independent solver.

The conformance test has the first derivatives of `project` at ordinary points of every set.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from jaxshadow._geometry.projection import prepare
from jaxshadow._numerics.status import as_status
from jaxshadow._sets.layout import arrange
from jaxshadow._solve.derivative import with_derivatives
from jaxshadow._solve.models import QuadraticModel
from tests.cases import CASES
from tests.reference import Constraints


def tolerance(dtype):
    return 1e-9 if dtype is np.float64 else 1e-4


def two_derivatives(function):
    """At 0: the first derivative in reverse mode, and the second in forward mode over that."""
    return lambda *args: jax.jvp(lambda t: jax.grad(function)(t, *args), (0.0,), (1.0,))


def differences(function, step=1e-4):
    """The same, from five values."""
    far_behind, behind, here, ahead, far_ahead = (function(k * step) for k in range(-2, 3))
    first = (8 * (ahead - behind) - (far_ahead - far_behind)) / (12 * step)
    second = (16 * (ahead + behind) - (far_ahead + far_behind) - 30 * here) / (12 * step**2)
    return first, second


def check_solutions(case, dtype):
    """A quadratic program whose objective and set all move with t, and a loss on its solution.

    The derivative rule sees only the solution, so it is given that of the reference solver.
    """
    rng, n = np.random.default_rng(0), case.constraints.n
    shift = (
        case.perturb(rng)
        if case.perturb
        else {key: rng.standard_normal(np.shape(value)) for key, value in case.data.items()}
    )
    root, Q_shift = rng.standard_normal((2, n, n)) / np.sqrt(n)
    Q, Q_shift = root @ root.T + np.eye(n) / 2, Q_shift + Q_shift.T
    cs, c_shifts, weights = rng.standard_normal((3, 8, n))
    cs *= np.geomspace(0.2, 6, 8)[:, None]

    def solution(t, c, c_shift):
        data = {key: np.asarray(case.data[key]) + t * shift[key] for key in shift}
        return case.describe(**data).minimize(Q + t * Q_shift, c + t * c_shift)

    def loss(t, x, c, c_shift, weight):
        def moved(value, direction):
            return jnp.asarray(value, dtype) + t * jnp.asarray(direction, dtype)

        polytope = case.build(**{key: moved(case.data[key], shift[key]) for key in shift})
        layout = arrange(polytope, case.point(x), "x")
        model = QuadraticModel.of(moved(Q, Q_shift), moved(c, c_shift))
        outcome = layout.pack(case.point(x)), x[0], None, as_status(js.Status.SUCCESS)
        x, _ = with_derivatives((model, prepare(layout.polytope)[0]), outcome)
        return jnp.sum(jnp.sin(weight * x.ravel()))

    xs = [solution(0, c, c_shift) for c, c_shift in zip(cs, c_shifts, strict=True)]
    rows = (jnp.asarray(a, dtype) for a in (xs, cs, c_shifts, weights))
    found = jax.jit(jax.vmap(two_derivatives(loss)))(*rows)
    expected = [
        differences(lambda t, row=row, w=w: np.sum(np.sin(w * solution(t, *row))))
        for *row, w in zip(cs, c_shifts, weights, strict=True)
    ]
    first, second = np.transpose(expected)
    assert np.abs(second).max() > 0.01
    assert_allclose(found[0], first, atol=10 * tolerance(dtype), rtol=10 * tolerance(dtype))
    close = max(1e-5, 10 * tolerance(dtype))
    assert_allclose(found[1], second, atol=close, rtol=close)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_two_derivatives_of_a_solution(case):
    check_solutions(case, np.float64)


# Projections at degenerate points. Each set is {Gx ≤ h, Ex = f}, filled up with zero rows.
DEGENERATE = {
    "a vertex": (np.eye(3), [0, 1, 2], [], [], [3, 4, 5]),
    "four facets at an apex": (
        [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]],
        [1] * 4,
        [],
        [],
        [0.1, 0.2, 5],
    ),
    "a repeated row": ([[1, 2, 0], [1, 2, 0], [100, 200, 0]], [1, 1, 100], [], [], [3, 1, 1]),
    "a row that is a sum": ([[1, 0, 0], [0, 1, 0], [1, 1, 0]], [1, 1, 2], [], [], [3, 2, 1]),
    "opposite rows": ([[1, 1, 1], [-1, -1, -1]], [1, -1], [], [], [0.2, 0, -3]),
    "dependent equalities": ([[0, 0, 1]], [0], [[1, 1, 0], [2, 2, 0]], [1, 2], [1, 3, 2]),
    "a row that repeats an equality": ([[1, 2, 3]], [1], [[1, 2, 3]], [1], [1, 1, 1]),
    "only zero rows": ([], [], [], [], [1, 2, 3]),
}


def test_projections_at_degenerate_points(dtype):
    """The set moves by an affine map of the space, so its faces stay as degenerate as they are."""
    rng = np.random.default_rng(1)
    turn, (slide, y_shift, weight) = rng.standard_normal((3, 3)), rng.standard_normal((3, 3))

    def fill(rows, *shape):
        rows = np.reshape(rows, (-1, *shape[1:]))
        return np.concatenate([rows, np.zeros((shape[0] - len(rows), *shape[1:]))])

    def moved(t, G, h, E, f, y):
        matrix, offset, shift = (np.asarray(a, G.dtype) for a in (turn, slide, y_shift))
        blocks = [(A + t * (A @ matrix), b + t * (A @ offset)) for A, b in ((G, h), (E, f))]
        return *blocks[0], *blocks[1], y + t * shift

    def loss(t, *problem):
        *data, y = moved(t, *problem)
        return jnp.sum(jnp.sin(weight.astype(dtype) * js.project(js.Polytope(*data), y)))

    def reference(t, problem):
        *data, y = moved(t, *problem)
        return np.sum(np.sin(weight * Constraints.of(3, *data).project(y)))

    problems = [
        (fill(G, 4, 3), fill(h, 4), fill(E, 2, 3), fill(f, 2), np.array(y, float))
        for G, h, E, f, y in DEGENERATE.values()
    ]
    columns = (jnp.asarray(column, dtype) for column in zip(*problems, strict=True))
    found = np.transpose(jax.jit(jax.vmap(two_derivatives(loss)))(*columns))
    for name, problem, (first, second) in zip(DEGENERATE, problems, found, strict=True):
        expected = differences(lambda t, problem=problem: reference(t, problem))
        assert_allclose(first, expected[0], tolerance(dtype), tolerance(dtype), err_msg=name)
        assert_allclose(second, expected[1], 1e-4, 10 * tolerance(dtype) + 1e-5, err_msg=name)


def test_one_variable_and_empty_blocks():
    dtype = np.float32

    def points(y, size):
        sets = [
            js.Box(-size, size),
            js.Simplex(1, size),
            js.CappedSimplex(1, size, 5),
            js.L1Ball(1, size),
            js.Permutahedron(size[None]),
            js.Monotone(1, upper=size),
            js.Polytope(A_ub=[[2]], b_ub=2 * size, A_eq=np.zeros((0, 1)), b_eq=np.zeros(0)),
            js.Polytope(np.zeros((0, 1)), np.zeros(0), np.zeros((0, 1)), np.zeros(0)),
        ]
        return jnp.concatenate([js.project(polytope, y[None]) for polytope in sets])

    jacobian = jax.jit(jax.vmap(jax.jacrev(points, (0, 1)), (0, None)))
    by_y, by_size = jacobian(jnp.asarray([0.5, 3], dtype), dtype(2))
    close = dict(atol=tolerance(dtype), rtol=0)
    assert_allclose(by_y, [[1, 0, 0, 1, 0, 1, 1, 1], [0, 0, 0, 0, 0, 0, 0, 1]], **close)
    assert_allclose(by_size, [[0, 1, 1, 0, 1, 0, 0, 0], [1, 1, 1, 1, 1, 1, 1, 0]], **close)


def test_third_derivatives_of_a_projection_in_every_mode():
    """On the line ax + y = 0, the point nearest to (0, 1) has x = −a/(1 + a²) = −a + a³ − ..."""

    def first_entry(a):
        line = js.Polytope(A_eq=jnp.array([[1.0, 0]]) * a + jnp.array([[0, 1.0]]), b_eq=0)
        return js.project(line, jnp.array([0, 1.0]))[0]

    assert_allclose(jax.jit(jax.jacrev(jax.jacfwd(jax.jacrev(first_entry))))(0.0), 6, atol=1e-9)


def softmax_by_solving(logits, temperature):
    def free_energy(x, logits):
        return jnp.sum(temperature * x * jnp.log(x) - logits * x)

    result = js.solve(free_energy, js.Simplex(4), args=(logits,))
    return result.x, result.value


def softmax(logits, temperature):
    scaled = logits / temperature
    return jax.nn.softmax(scaled), -temperature * jax.nn.logsumexp(scaled)


def test_jacobians_and_hessians_of_a_solve_in_args_and_closures(dtype):
    def derivatives(function):
        def packed(numbers):
            return jnp.append(*function(numbers[:4], numbers[4]))

        def with_jacobian(numbers):
            return (jax.jacrev(jax.jit(packed))(numbers),) * 2

        return jax.jit(jax.jacfwd(with_jacobian, has_aux=True))

    numbers = jnp.asarray([0.3, -1.2, 1.0, 0.1, 0.8], dtype)
    found, expected = (derivatives(function)(numbers) for function in (softmax_by_solving, softmax))
    assert found[0].dtype == dtype
    chex.assert_trees_all_close(found, expected, atol=tolerance(dtype), rtol=10 * tolerance(dtype))


def fit(radius, A, y, **options):
    return js.solve(js.LeastSquares(A, y), js.L1Ball(A.shape[1], radius), **options)


def regression(rows=6):
    rng = np.random.default_rng(2)
    return 0.7, rng.standard_normal((9, 4)), rng.standard_normal((rows, 9))


@jax.jit
def fit_rows(radius, A, ys, weights, max_steps):
    """For rows with their own radius, and a shared matrix: the results and the gradients."""

    def loss(scale, radius, A, ys):
        def on_row(radius, y, max_steps):
            return fit(scale * radius, A, y, max_steps=max_steps)

        result = jax.vmap(on_row)(radius, ys, max_steps)
        return (result.x, result.value), result

    _, pullback, result = jax.vjp(loss, 1.0, radius, A, ys, has_aux=True)
    return result, pullback((weights[:, :4], weights[:, 4]))


def healthy_rows():
    radius, A, ys = regression()
    weights = np.random.default_rng(3).standard_normal((6, 5))
    return np.linspace(0.5, 1.5, 6) * radius, A, ys, weights, np.full(6, 1000)


def test_gradients_of_a_batch_of_solves():
    radius, A, ys, weights, max_steps = healthy_rows()
    with jax.debug_nans():
        result, gradients = fit_rows(radius, A, ys, weights, max_steps)
    assert result.success.all()
    rng = np.random.default_rng(4)
    shifts = [rng.standard_normal(np.shape(leaf)) for leaf in gradients]
    ball = next(case for case in CASES if case.name == "L1Ball").constraints
    signs = np.unique(ball.G[:, :4], axis=0)

    def reference(t):
        scale, radii, B, targets = (
            a + t * shift for a, shift in zip((1, radius, A, ys), shifts, strict=True)
        )
        total = 0
        for size, y, weight in zip(scale * radii, targets, weights, strict=True):
            x = Constraints.of(4, signs, np.full(16, size)).minimize(B.T @ B, -y @ B)
            total += weight @ np.append(x, np.sum((B @ x - y) ** 2))
        return total

    found = sum(np.sum(a * b) for a, b in zip(gradients, shifts, strict=True))
    assert_allclose(found, differences(reference)[0], rtol=1e-8)


def test_a_solve_without_an_answer_adds_nothing_to_any_gradient():
    radius, A, ys, weights, max_steps = healthy_rows()
    masked = np.where(np.arange(6)[:, None] < 3, 0, weights)
    # A call that is still running would see the changes to its NumPy arguments.
    before, expected = jax.block_until_ready(fit_rows(radius, A, ys, masked, max_steps))
    radius[0], radius[1], ys[2, 0], weights[0], weights[2] = -1, np.nan, np.nan, np.nan, np.inf
    result, gradients = fit_rows(radius, A, ys, weights, max_steps)
    assert result.status[:3].tolist() == [js.Status.INFEASIBLE] + [js.Status.NONFINITE] * 2
    assert_array_equal(result.x[3:], before.x[3:])
    chex.assert_trees_all_close(gradients[1:], expected[1:], atol=1e-14)


@pytest.mark.parametrize("output", [0, 4], ids=["x", "value"])
def test_a_solve_that_did_not_converge_has_nan_gradients_unless_it_is_masked(output):
    radius, A, ys, weights, max_steps = healthy_rows()
    weights[0] = 0
    _, expected = jax.block_until_ready(fit_rows(radius, A, ys, weights, max_steps))
    max_steps[0] = 0
    result, masked = jax.block_until_ready(fit_rows(radius, A, ys, weights, max_steps))
    assert result.status[0] == int(js.Status.MAX_STEPS) and np.isfinite(result.x).all()
    chex.assert_trees_all_close(masked, expected, atol=1e-14)

    weights[0, output] = 1
    _, (by_scale, by_radius, by_A, by_ys) = fit_rows(radius, A, ys, weights, max_steps)
    assert all(np.isnan(leaf).all() for leaf in (by_scale, by_radius[0], by_A, by_ys[0]))
    assert_allclose(by_ys[1:], expected[3][1:], atol=1e-14)


def test_forward_mode_shows_a_solve_that_did_not_converge_even_at_a_vertex():
    """The true derivative at the start would be 0, and this tangent's entries sum to 0."""

    def stopped(c):
        return js.solve(lambda x: c @ x, js.Simplex(2), [1.0, 0.0], max_steps=0).x

    _, tangent = jax.jvp(stopped, (jnp.array([1.0, 0.0]),), (jnp.array([1.0, -1.0]),))
    assert np.isnan(tangent).all()


def test_a_solve_under_vmap_grad_scan_checkpoint_and_jit():
    """Inside the ball, the solution is y − 1 for any y. Integers in args have no derivative."""
    ys = np.array([[1.25, 0.5], [0.75, 1.0]])

    @jax.jit
    def loss(y):
        def fun(x, y, order):
            return jnp.sum(jnp.exp(x - y + 1)[order] - x)

        return jnp.sum(js.solve(fun, js.L1Ball(2), args=(y, np.array([1, 0]))).x ** 2)

    def scanned(ys):
        return jax.lax.scan(lambda total, y: (total + jax.checkpoint(loss)(y), None), 0.0, ys)[0]

    with jax.debug_nans():
        gradients = jax.vmap(jax.grad(scanned))(np.array([ys, ys[::-1]]))
    assert_allclose(gradients, [2 * (ys - 1), 2 * (ys[::-1] - 1)], atol=1e-9)


def test_a_stiff_direction_hides_no_active_bound():
    """λ is about 1e-6, and λ times the multiplier of x₁ ≤ 1 is below the rounding of x₁."""

    def solution(y):
        weights = jnp.array([1e6, 1, 1])
        return js.solve(
            lambda x: weights @ (x - y) ** 2, js.Box(-1, jnp.ones(3)), jnp.clip(y, -1, 1)
        )

    with jax.enable_x64(False):
        jacobian = jax.jit(jax.jacfwd(lambda y: solution(y).x))(jnp.array([0.5, 1.01, 0.25]))
    assert_allclose(jacobian, np.diag([1, 0, 1]), atol=1e-4)


def test_only_the_value_has_a_derivative_where_the_solution_is_not_unique():
    def outputs(c):
        result = js.solve(lambda x: c @ x, js.Simplex(3), [0.5, 0.5, 0.0])
        return jnp.stack([result.x[0], result.value])

    by_x, by_value = jax.jit(jax.jacrev(outputs))(jnp.array([1.0, 1.0, 2.0]))
    assert np.isnan(by_x[:2]).all()
    assert_allclose(by_value, [0.5, 0.5, 0])


def test_a_sparse_matrix_has_derivatives_in_its_entries():
    """x = 1/q, where it is below the bound."""

    def total(q):
        Q = sparse.BCOO((q, np.array([[0, 0], [1, 1]])), shape=(2, 2))
        return jnp.sum(js.solve(js.Quadratic(Q, -jnp.ones(2)), js.Box(0, jnp.ones(2))).x)

    assert_allclose(jax.jit(jax.grad(total))(jnp.array([2.0, 0.5])), [-0.25, 0], atol=1e-9)


def test_the_backward_pass_keeps_nothing_for_each_step():
    radius, A, ys = regression()

    def saved(max_steps):
        def pullback(A):
            return jax.vjp(lambda A: fit(radius, A, ys[0], max_steps=max_steps).x, A)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pullback, A)))

    assert saved(10) == saved(10**6) < 20 * A.size
