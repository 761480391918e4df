"""The entry point: from the user's problem to the driver's, and back."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jaxshadow._geometry.projection import prepare
from jaxshadow._linalg.sparse.matrix import Pattern
from jaxshadow._numerics import control
from jaxshadow._numerics.algebra import all_finite, cast, is_floating, without_nans
from jaxshadow._numerics.arguments import as_arguments, as_data, is_foreign, is_matrix_with_pattern
from jaxshadow._numerics.compilation import call_jitted, seems_eager
from jaxshadow._numerics.functions import call
from jaxshadow._numerics.inputs import (
    as_step_limit,
    as_tolerance,
    is_list_of_numbers,
    kind_of,
    known,
    require_function,
)
from jaxshadow._numerics.record import Record, static
from jaxshadow._numerics.sharding import automatic
from jaxshadow._sets import multipliers
from jaxshadow._sets.base import AbstractPolytope, require_polytope
from jaxshadow._sets.box import Box
from jaxshadow._sets.layout import Layout, Point, arrange
from jaxshadow._sets.listing import may_be_sparse
from jaxshadow._sets.penalty import with_penalty
from jaxshadow._sets.product import Product
from jaxshadow._solve.driver import Settings
from jaxshadow._solve.method import Method, choose
from jaxshadow._solve.models import Model, build_model
from jaxshadow._solve.objectives import LeastSquares, Quadratic
from jaxshadow._solve.on_box import solve_on_box
from jaxshadow._solve.posing import as_structured, plus_constant, solve_by_engine
from jaxshadow._solve.programs import UNMEASURED
from jaxshadow._solve.result import Result
from jaxshadow._solve.smoothing import as_smoothing, smoothed
from jaxshadow._solve.solver import AbstractSolver
from jaxshadow._solve.solvers.shadow_cg import ShadowCG
from jaxshadow._solve.stepwise import from_gradient, solve_by_steps


def solve(
    fun: Callable[..., Any],
    polytope: AbstractPolytope | None = None,
    x0: Any = None,
    *,
    args: Any = (),
    solver: AbstractSolver = ShadowCG(),
    tol: Any = None,
    max_steps: int = 10_000,
    history: bool = False,
    progress: bool = False,
    penalty: Any = None,
    smoothing: Any = None,
) -> Result:
    """Minimize `fun(x, *args)` over a polytope.

    It works under `jit`, `vmap`, `scan` and `shard_map`. The result's `x`, `value` and
    `multipliers` have derivatives of every order and mode: in `args`, in what `fun` closes over, in
    the set and in `penalty`.

    Args:
        fun: a JAX function with a scalar result, a `Quadratic` or a `LeastSquares`. As under
            `jit`, a function is traced once, so pass data that changes in `args`. A method sees
            its object as it is now. The trace is read: a quadratic is solved as one, and convex
            kinks such as `abs` and `maximum` are solved exactly. `explain` says what was read.
        polytope: the set. Without one there are no constraints, and `x0` gives the shape.
        x0: a warm start. It is projected first if it lies outside.
        args: a tuple of further arguments for `fun`. A table arrives as an array, and a SciPy
            sparse matrix as a BCOO.
        solver: the rule for each step.
        tol: a bound on the gap, or on the residual where the gap is infinite. By default, in any
            units, a convex value is within 1e-3 of the least in float32, and 1e-8 in float64.
        max_steps: the limit on the number of steps.
        history: whether to record the value, the gap and the counts at each step.
        progress: whether to show a progress bar, which calls back to the host.
        penalty: the price of a unit beyond each row of `A_ub`, which may then be broken: a scalar,
            or one for each row, with `inf` for a hard one. `value` includes what is paid. For
            `Constraints` it is a prefix of what their rule returns.
        smoothing: a number κ > 0. The results stay exact, but `x` has the derivatives of the
            minimizer of `fun(x) − κ Σ log(slack)`, over all inequalities and finite bounds. A
            linear program then has gradients in its costs. It takes the sets that take kinks.

    Returns:
        A `Result`. A failure is a status, not an exception: check `success`. The derivatives of
        a solve that did not converge are NaN; those of one without any answer are 0.

    >>> result = js.solve(lambda x, y: jnp.sum((x - y) ** 2), js.L1Ball(2), args=(jnp.ones(2),))
    >>> bool(result.success), result.x.tolist()
    (True, [0.5, 0.5])
    """
    max_steps, tol = as_step_limit(max_steps, is_static=history), as_tolerance(tol)
    smoothing = as_smoothing(smoothing)
    options = dict(history_length=max_steps + 1 if history else 0, progress=bool(progress))

    def run(converts_foreign: bool) -> Result:
        problem = check_arguments(fun, polytope, x0, args, solver, penalty, converts_foreign)
        arguments = *problem, solver, tol, max_steps, smoothing
        if seems_eager() and tol is None and not history and not progress:
            # A failure's gap takes a second search, which need not be compiled before one occurs.
            result = call_jitted(_solve, *arguments, **options, measures_failures=False)
            if (gap := known(result.gap)) is not None and gap != UNMEASURED:
                return result
        return call_jitted(_solve, *arguments, **options, measures_failures=True)

    if not any(map(is_foreign, jax.tree.leaves(args))):
        return run(True)
    try:
        return run(True)
    except (AttributeError, TypeError, ValueError, LookupError):
        # The function may need the table or the matrix itself, as a constant.
        return run(False)


class _SparseArgument(Record):
    """A sparse matrix whose indices stay known inside `jit`, so that they can make a pattern."""

    entries: Array
    pattern: Pattern = static()

    @classmethod
    def of(cls, matrix: sparse.BCOO) -> "_SparseArgument":
        rows, columns = np.asarray(matrix.indices).T
        return cls(matrix.data, Pattern(rows, columns, matrix.shape))

    def as_bcoo(self) -> sparse.BCOO:
        with jax.ensure_compile_time_eval():
            indices = jnp.asarray(np.stack([self.pattern.rows, self.pattern.columns], axis=1))
            return sparse.BCOO((self.entries, indices), shape=self.pattern.shape)


def check_arguments(
    fun: Any,
    polytope: Any,
    x0: Any,
    args: Any,
    solver: Any,
    penalty: Any,
    converts_foreign: bool = True,
) -> tuple[tuple[Callable[..., Any], tuple[Any, ...]], AbstractPolytope, Point | None]:
    """The function with its arguments, the set with its prices, and the start."""
    require_function(fun, "fun")
    if polytope is None:
        polytope = _whole_space(fun, x0)
    require_polytope(polytope)
    if not isinstance(solver, AbstractSolver):
        raise TypeError(
            f"solver must be an instance, such as ShadowCG(), but is {kind_of(solver)}."
        )
    if isinstance(fun, Quadratic | LeastSquares) and not may_be_sparse(polytope):
        fun = fun._replace(_pattern=None)  # A new one need not compile again.
    args = jax.tree.map(
        lambda node: _SparseArgument.of(node) if is_matrix_with_pattern(node) else node,  # type: ignore[arg-type]
        as_data(as_arguments(args), converts_foreign),
        is_leaf=is_matrix_with_pattern,
    )
    start = None if x0 is None else polytope._as_point(x0, "x0")
    return (fun, args), with_penalty(polytope, penalty), start


def _whole_space(fun: Any, x0: Any) -> AbstractPolytope:
    if x0 is None and not (isinstance(fun, Quadratic | LeastSquares) and fun._size):
        raise ValueError("Without a set, x0 is needed: nothing else says what shape a point has.")
    is_array = x0 is None or is_list_of_numbers(x0) or jax.tree.leaves(x0)[0] is x0
    return Box(-jnp.inf, jnp.inf) if is_array else Product(None)


def pose(
    objective: tuple[Callable[..., Any], tuple[Any, ...]],
    polytope: AbstractPolytope,
    x0: Point | None,
    *others: Any,
) -> tuple[Layout, AbstractPolytope, Array, Array, Model]:
    """The layout, the prepared set, whether that held NaNs, the first guess, and the model."""
    fun, args = objective
    args = jax.tree.map(
        lambda node: node.as_bcoo() if isinstance(node, _SparseArgument) else node,
        args,
        is_leaf=lambda node: isinstance(node, _SparseArgument),
    )
    layout = arrange_problem(fun, args, polytope, x0)
    prepared, had_nans = prepare(layout.polytope)
    guess = prepared.center(layout.dtype) if x0 is None else layout.pack(x0)
    guess, args = control.vary_with(
        (guess, args), lambda: (fun(layout.split(guess), *args), prepared, others)
    )
    return layout, prepared, had_nans, guess, build_model(fun, args, layout, guess)


def _solve(
    objective: tuple[Callable[..., Any], tuple[Any, ...]],
    polytope: AbstractPolytope,
    x0: Point | None,
    solver: AbstractSolver,
    tol: Array | None,
    max_steps: Array,
    smoothing: Array | None,
    history_length: int,
    progress: bool,
    measures_failures: bool,
) -> Result:
    others = solver, tol, max_steps, smoothing
    layout, prepared, had_nans, guess, model = pose(objective, polytope, x0, *others)
    limits = cast(tol, layout.dtype), jnp.int32(max_steps)
    settings = Settings(*limits, history_length, progress, x0 is None, measures_failures)
    result = minimize(model, prepared, had_nans, guess, cast(solver, layout.dtype), settings)

    def with_multipliers(
        polytope: AbstractPolytope, model: Model, prepared: Any, result: Result
    ) -> Any:
        def find(x: Array, gradient: Array, is_on_face: bool, known: Any = None) -> Any:
            return multipliers.find(
                polytope, layout.split(x), layout.split(gradient), is_on_face, known
            )

        if result.multipliers is None:
            return from_gradient(find, model, prepared, result, solver.adapts and tol is None)
        # What the constraints take up is the gradient, or at a kink the subgradient that counts.
        system, found = prepared._rows(layout.dtype), result.multipliers
        gradient = -system.combine(found[: len(system.lower)])[: guess.size].reshape(guess.shape)
        named = find(result.x, gradient, True, prepared._by_part(found))
        return jax.tree.map(lambda leaf: jnp.where(all_finite(found), leaf, jnp.nan), named)

    given, _ = without_nans(cast(polytope, layout.dtype))
    found = automatic(with_multipliers, given, model, prepared, result)
    if smoothing is not None:
        x = automatic(smoothed, model, prepared, result.x, result.status, smoothing)
        result = result._replace(x=x)
    return result._replace(x=layout.unpack(result.x), multipliers=cast(found, layout.dtype))


def minimize(
    model: Model,
    prepared: AbstractPolytope,
    had_nans: Array,
    guess: Array,
    solver: AbstractSolver,
    settings: Settings,
) -> Result:
    """`solve`, for a model and a prepared set whose points are single arrays.

    Its `multipliers` are those of the set's rows if they came free, and else None.
    """

    def run(data: tuple[Any, ...], tol: Array | None, max_steps: Any) -> Result:
        model, prepared, had_nans, guess, solver = data
        limits = settings._replace(tol=tol, max_steps=max_steps)
        plan = choose(model, prepared, solver, guess)
        if plan.method is Method.BOX:
            result = solve_on_box(model, plan, had_nans, guess, solver, limits)
        elif plan.method is not Method.STEPS:
            result = solve_by_engine(model, plan, had_nans, guess, limits)
        else:
            model, constant = as_structured(model, plan.reading, guess)
            result = solve_by_steps(model, prepared, plan.system, had_nans, guess, solver, limits)
            result = result if constant is None else plus_constant(result, constant)
        return result._replace(x=result.x.ravel()[: guess.size].reshape(guess.shape))

    data = model, prepared, had_nans, guess, solver
    return automatic(run, data, settings.tol, settings.max_steps)


def arrange_problem(
    fun: Callable[..., Any], args: tuple[Any, ...], polytope: AbstractPolytope, x0: Point | None
) -> Layout:
    """The layout, in the dtype of `x0`, or else of the objective's data, or else of the set."""
    point = polytope._zeros() if x0 is None else x0
    has_scalar_bounds = x0 is None and polytope._holds_arrays and polytope.shape == ()
    if has_scalar_bounds and isinstance(fun, Quadratic | LeastSquares) and (fun._size or 1) > 1:
        point = jnp.broadcast_to(point, (fun._size,))
    layout = arrange(polytope, point, "x0", (fun, args))
    is_undecided = all(
        not is_floating(leaf) or jax.typeof(leaf).weak_type
        for leaf in jax.tree.leaves((point, fun, args))
    )
    if is_undecided and jnp.result_type(float) == jnp.float64:
        # Tracing at a point without a dtype of its own shows what `fun` closes over.
        vague = jax.tree.map(lambda leaf: jnp.broadcast_to(0.0, leaf.shape), point)
        closed_over = jax.make_jaxpr(lambda point: call(fun, "fun", point, args))(vague).consts
        layout = arrange(polytope, point, "x0", closed_over)
    return layout
