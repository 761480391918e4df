"""The interface of `solve`: objectives, results, transformations and messages."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxshadow as js
from benchmarks import problems
from jaxshadow import Status
from tests.cases import CASES
from tests.cases.case import flat
from tests.reference import Constraints, shared_path

SOLVERS = [js.ShadowCG(), js.ShadowCG(accelerate=False), js.ShadowCG2(), js.ShadowWalk()]
SOLVER_NAMES = ["default", "published", "ShadowCG2", "ShadowWalk"]


def planted(rng, n, condition):
    """Q, c and the minimizer over the unit simplex, from the optimality conditions."""
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    Q = basis * np.geomspace(1, condition, n) @ basis.T
    support = rng.permutation(n) < n // 2
    x = rng.uniform(0.5, 1, n) * support
    x /= x.sum()
    return Q, rng.uniform(0.1, 1, n) * ~support + rng.standard_normal() - Q @ x, x


def planted_batch(count, n, condition, dtype=np.float64):
    rng = np.random.default_rng(n)
    rows = zip(*(planted(rng, n, condition) for _ in range(count)), strict=True)
    return [np.array(column, dtype) for column in rows]


def quadratic(x, Q, c):
    return x @ (Q @ x / 2 + c)


@pytest.mark.parametrize("case", CASES, ids=repr)
def test_every_set_against_an_independent_solver(case, dtype):
    constraints, rng = case.constraints, np.random.default_rng(0)
    n = constraints.n
    Q = np.array([planted(rng, n, 20)[0] for _ in range(12)])
    c = np.geomspace(0.1, 30, 12)[:, None] * rng.standard_normal((12, n))

    @jax.jit
    @jax.vmap
    def run(Q, c):
        start = case.point(jnp.zeros(n, dtype))
        result = js.solve(js.Quadratic(Q, c), case.polytope(dtype), start)
        return flat(result.x), result.status, result.gap

    x, status, gap = run(Q.astype(dtype), c.astype(dtype))
    assert_array_equal(status, Status.SUCCESS)
    expected = np.array([constraints.minimize(*row) for row in zip(Q, c, strict=True)])
    accuracy = 1e-9 if dtype is np.float64 else 1e-3
    assert_allclose(x, expected, atol=accuracy, rtol=0)
    assert np.all(np.isinf(gap) | (gap < 100 * accuracy))


@pytest.mark.parametrize("solver", SOLVERS, ids=SOLVER_NAMES)
def test_certificate_is_that_of_the_returned_point(solver, dtype):
    Q, c, x = planted_batch(8, 12, 10, dtype)
    tol = 1e-9 if dtype is np.float64 else 1e-4

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, 0, None, None))
    def run(Q, c, tol, steps):
        return js.solve(
            quadratic, js.Simplex(12), args=(Q, c), solver=solver, tol=tol, max_steps=steps
        )

    for max_steps, status in [
        (10_000, Status.SUCCESS),
        (2, Status.SUCCESS if solver is SOLVERS[0] else Status.MAX_STEPS),
        (0, Status.MAX_STEPS),
    ]:
        result = run(Q, c, tol, max_steps)
        assert_array_equal(result.status, status)
        assert result.x.dtype == result.gap.dtype == dtype and np.all(result.steps <= max_steps)
        for row, point in enumerate(np.asarray(result.x, float)):
            gradient = Q[row] @ point + c[row]
            nearest = Constraints.of(12, E=np.ones(12), f=[1], lower=0).project(point - gradient)
            assert_allclose(
                result.gap[row], gradient @ point - gradient.min(), atol=tol / 20, rtol=1e-4
            )
            assert_allclose(result.residual[row], np.abs(point - nearest).max(), atol=tol / 20)
            assert_allclose(result.value[row], quadratic(point, Q[row], c[row]), atol=tol / 20)
    result = run(Q, c, tol, 10_000)
    assert np.all(result.gap <= tol)
    assert_allclose(result.x, x, atol=10 * tol)
    assert_array_equal(run(Q, c, 1e-30, 10_000).status, Status.STALLED)


@pytest.mark.parametrize("structured", [True, False], ids=["Quadratic", "function"])
def test_ill_conditioned(structured):
    Q, c, x = planted_batch(6, 60, 1e6)

    def run(Q, c):
        fun = js.Quadratic(Q, c) if structured else lambda x: quadratic(x, Q, c)
        return js.solve(fun, js.Simplex(60))

    result = jax.jit(jax.vmap(run))(Q, c).raise_on_failure()
    assert_allclose(result.x, x, atol=1e-7)
    assert_array_equal(result.x == 0, x == 0)


def test_forms_of_a_quadratic():
    (Q,), (c,), (x,) = planted_batch(1, 6, 10)
    twist = np.triu(np.arange(36.0).reshape(6, 6))
    factor = np.linalg.cholesky(Q).T / np.sqrt(2)
    target = -np.linalg.solve(factor.T, c) / 2
    for objective in [
        js.Quadratic((Q + twist - twist.T).tolist(), c),
        js.Quadratic(scipy.sparse.csr_array(Q), c),
        js.Quadratic(lambda v: jnp.asarray(Q + twist - twist.T) @ v, c),
        js.LeastSquares(sparse.BCOO.fromdense(factor), target),
        js.LeastSquares(lambda v: factor @ v, target),
    ]:
        result = jax.jit(js.solve)(objective, js.Simplex(6)).raise_on_failure()
        assert_allclose(result.x, x, atol=1e-10)
        assert_allclose(objective(x) - objective(np.zeros(6)), quadratic(x, Q, c))


def test_video_reaches_its_known_value():
    shared_path("data/video")
    video = problems.video()
    objective, frames = js.Quadratic(video.Q, video.c), js.Stack(js.Simplex(20), 33)
    result = js.solve(objective, frames, tol=1e-8).raise_on_failure()
    assert result.x.shape == (33, 20)
    assert abs(result.value - problems.VIDEO_OPTIMUM) < 1e-11
    # One product for each step, one for the start and one for the certificate.
    assert result.counts.gradients == result.steps + 2


def test_history_warm_start_and_best_point():
    n = 120  # Too many variables for Newton steps, which would leave no history to speak of.
    (Q,), (c,), _ = planted_batch(1, n, 1e3)
    run = functools.partial(
        js.solve, js.Quadratic(Q, c), js.Simplex(n), history=True, max_steps=400
    )
    result = run(np.eye(n)[0]).raise_on_failure()
    value, gap, counts = result.history
    assert value.shape == gap.shape == counts.gradients.shape == (401,)
    assert_allclose(value[0], Q[0, 0] / 2 + c[0])
    assert_allclose(gap[0], Q[0, 0] + c[0] - (Q[0] + c).min())
    assert_array_equal(value[result.steps :], result.value)
    assert [column[-1] for column in counts] == list(result.counts)
    assert counts.shadow_steps[-1] + counts.in_face_steps[-1] == result.steps
    assert np.all(value - result.value <= gap + 1e-10)
    assert run(result.x).steps == 0

    # The default solver is not monotone, but a solve that is cut short returns its best point.
    rise = 1 + int(np.argmax(np.diff(value) > 1e-3))
    assert value[rise] > value[rise - 1]
    cut = js.solve(js.Quadratic(Q, c), js.Simplex(n), np.eye(n)[0], max_steps=rise)
    assert int(cut.status) == Status.MAX_STEPS
    assert_allclose(cut.value, value[:rise].min())


def test_new_numbers_never_retrace():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def distance(x, y, weight, power):
        assert power == "square"
        return weight * jnp.sum((x - y) ** 2)

    for radius, tol in [(1.0, 1e-8), (2, 1e-6), (3.0, 1e-7)]:
        args = (np.full(4, radius * 2.0), float(radius), "square")
        result = js.solve(
            distance, js.L1Ball(4, radius), args=args, tol=tol, max_steps=int(99 * radius)
        )
        assert_allclose(result.x, radius / 4)


def test_pytree_points_closures_and_scan():
    sets = js.Product({"mix": js.Simplex(2), "layer": js.Box(0, 1), "free": None})
    start = {"mix": [1, 0], "layer": {"w": np.zeros((2, 2)), "b": 0.5}, "free": np.zeros(3)}

    @dataclasses.dataclass
    class Distance:  # Not hashable, and not a pytree.
        level: jax.Array

        def __call__(self, x):
            return sum(jnp.sum((leaf - self.level) ** 2) for leaf in jax.tree.leaves(x))

    def step(_, level):
        return None, js.solve(Distance(level), sets, start).x

    _, x = jax.lax.scan(step, None, jnp.array([0.25, 3.0]))
    assert_allclose(x["mix"], 0.5)
    assert_allclose(x["layer"]["w"][:, 1, 0], [0.25, 1])
    assert_allclose(x["free"][:, 2], [0.25, 3])


@pytest.mark.lenient
def test_result_dtype():
    single, double = np.ones(3, np.float32), np.ones(3)

    def dtype_of(*arguments, **options):
        return jax.eval_shape(lambda: js.solve(*arguments, **options).x).dtype

    def distance(x, y=1.0):
        return jnp.sum((x - y) ** 2)

    assert dtype_of(distance, js.Box(0, double), single, args=(double,)) == np.float32
    assert dtype_of(distance, js.Box(0, double), args=(single,)) == np.float32
    assert dtype_of(distance, js.Box(0, single)) == np.float32
    assert dtype_of(lambda x: distance(x, single), js.Simplex(3)) == np.float32
    assert dtype_of(js.Quadratic(np.diag(single), single), js.Simplex(3)) == np.float32
    assert dtype_of(distance, js.Simplex(3), [1, 0, 0]) == np.float64
    half = js.solve(distance, js.Simplex(4), jnp.array([1, 0, 0, 0], jnp.bfloat16))
    assert half.x.dtype == jnp.bfloat16 and half.success and half.x.tolist() == [0.25] * 4


def test_progress_bar_summary_and_raising(capfd):
    (Q,), (c,), _ = planted_batch(1, 6, 10)
    run = jax.jit(lambda n: js.solve(js.Quadratic(Q, c), js.Simplex(6), max_steps=n, progress=True))
    solved, cut = run(100), run(0)
    jax.effects_barrier()
    lines = capfd.readouterr().err.split("\n")
    assert f"[{'#' * 24}] step {solved.steps} " in lines[0] and lines[0].endswith("SUCCESS")
    assert lines[1].endswith("MAX_STEPS")
    assert str(solved).startswith("Result: SUCCESS") and len(str(solved)) < 300
    with pytest.raises(RuntimeError, match="Raise max_steps"):
        cut.raise_on_failure()
    assert "1 SUCCESS, 1 MAX_STEPS" in str(jax.tree.map(lambda *rows: jnp.stack(rows), solved, cut))
    with pytest.raises(TypeError, match="outside"):
        jax.eval_shape(lambda: run(1).raise_on_failure())


SIMPLEX = js.Simplex(3)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda: js.solve(lambda x: x, SIMPLEX), r"scalar.*\(3,\).*jnp.sum"),
        (lambda: js.solve(lambda x: (x[0], x), SIMPLEX), "one real number.*tuple"),
        (
            lambda: js.solve(lambda x, A: jnp.sum(A @ x), SIMPLEX, args=(np.ones((3, 5)),)),
            r"point of shape \(3,\).*\(3, 5\).*transposed",
        ),
        (lambda: js.solve(lambda x: x[0], js.Box(0, 1)), "Scalar bounds.*x0"),
        (lambda: js.solve(lambda x: np.exp(x).sum(), SIMPLEX), "use jax.numpy"),
        (lambda: js.solve(jnp.sum, SIMPLEX, np.ones(4)), r"x0 has shape \(4,\).*\(3,\)"),
        (lambda: js.solve(jnp.sum, SIMPLEX, np.ones((2, 3))), "Stack or jax.vmap"),
        (lambda: js.solve(jnp.sum, np.ones(3), SIMPLEX), "order of the arguments"),
        (lambda: js.solve(SIMPLEX, jnp.sum), "fun must be a function"),
        (lambda: js.solve(jnp.sum, SIMPLEX, args=np.ones(3)), r"args=\(value,\)"),
        (lambda: js.solve(jnp.sum, SIMPLEX, solver=js.ShadowCG), "instance"),
        (lambda: js.solve(jnp.sum, SIMPLEX, tol=-1), "tol must not be negative"),
        (lambda: js.solve(jnp.sum, SIMPLEX, max_steps=1.5), "max_steps"),
        (lambda: js.solve(jnp.sum, js.Product([SIMPLEX, None])), "x0 is needed"),
        (lambda: js.solve(js.Quadratic(np.eye(2), [0, 0]), SIMPLEX), r"\(3,\).*\(2,\)"),
        (
            lambda: js.solve(js.Quadratic(np.eye(3), [0] * 3), SIMPLEX, args=(1,)),
            "args must be empty",
        ),
        (lambda: js.solve(js.LeastSquares(np.ones((3, 2)), [0] * 3), SIMPLEX), "transposed"),
        (lambda: js.LeastSquares(np.ones((3, 5)), np.ones(5)), r"\(3, 5\).*\(5,\).*transposed"),
        (lambda: js.Quadratic(np.ones((2, 3)), np.ones(2)), r"\(2, 3\).*\(2, 2\)"),
        (lambda: js.Quadratic([[np.nan]], [0]), "Q contains NaN"),
        (lambda: js.ShadowCG(lipschitz=0), "positive"),
        (lambda: js.ShadowCG(walk=True), "accelerate=False"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        mistake()


def test_a_large_matrix_whose_steps_are_mostly_zeros(dtype):
    rng, n = np.random.default_rng(0), 301
    factor, twist = rng.standard_normal((2, n, n))
    Q = factor @ factor.T / n + np.eye(n)
    # The first and the last entries are in the support, and its size fills no whole pass.
    x = np.isin(np.arange(n), [0, *range(7, 250, 9), n - 1]) * rng.uniform(1, 2, n)
    x /= x.sum()
    c = (x == 0) * rng.uniform(0.1, 1, n) - Q @ x
    matrices = np.stack([Q, Q + twist - twist.T]).astype(dtype)

    @jax.jit
    def solve(Q):
        return js.solve(js.Quadratic(Q, c.astype(dtype)), js.Simplex(n))

    for result in (*map(solve, matrices), jax.vmap(solve)(matrices)):
        assert np.all(result.success)
        assert np.abs(np.asarray(result.x) - x).max() <= (1e-5 if dtype is np.float32 else 1e-9)
