"""A guess at the solution of a quadratic program, by a proximal interior-point method.

An active-set search changes one constraint at a time, which is slow on a large problem that is
nearly linear. Mehrotra's predictor and corrector take a few dozen factorizations whatever the
conditioning. Each Newton system is regularized around the present point, so that a singular
Hessian, dependent rows and a set without interior need no special case (Pougkakiotis and Gondzio).
Nothing rests on the guess: a search for the face starts from it, and its result is certified.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import (
    divide,
    select,
)
from jaxshadow._numerics.streaming import dot, together
from jaxshadow._program.interior.form import StandardForm
from jaxshadow._program.interior.one_sided import Iterate, OneSided, centred, within_caps
from jaxshadow._program.interior.residuals import (
    Residuals,
    Terms,
    componentwise_error,
    diverges,
    measure_residuals,
    normwise_error,
)

MAX_STEPS = 200
BROKEN = 2
"""The side of a soft row that is beyond its limit, and so has its price for a multiplier."""
_PATIENCE = 40  # Steps without a gain: while far from a solution, and once within half the digits.
_FINAL_PATIENCE = 5
_MAX_FAILURES = 12
_LEAD = 1e-3  # The regularization falls this far ahead of the complementarity, so it never lags.
_TO_BOUNDARY = 0.995


_Aim = tuple[Array, Array]
"""Each slack's change if its multiplier stayed, and the share of the residuals to remove."""


class Guess(NamedTuple):
    x: Array
    sides: Array
    """For each constraint: 1 or -1 if it is held at its upper or lower limit, `BROKEN`, or 0."""
    multipliers: Array


class Found(NamedTuple):
    guess: Guess
    error: Array
    steps: Array
    terms: Terms


class _Search(NamedTuple):
    point: Iterate
    residuals: Residuals
    regularization: Array
    tilt: Array
    """The factor on the regularization of x. That of the multipliers has its inverse."""
    failures: Array
    """Of the factorization, which each make the next one more cautious."""
    best: Iterate
    best_error: Array
    best_terms: Terms
    is_pressed: Array
    """At the best point, whether each slack was falling faster than its multiplier (Tapia)."""
    idle: Array
    steps: Array


def minimize(
    program: StandardForm,
    max_steps: Array | int = MAX_STEPS,
    first_regularization: float = 0,
    is_componentwise: Array | None = None,
) -> Found:
    """For an equilibrated program: the best guess, and its relative error.

    More regularization at first steadies a factorization that needs it, and else only costs steps.
    """
    form, dtype = OneSided.of(program), program.linear.dtype
    goal, ones = jnp.asarray(tolerances.negligible(dtype), dtype), jnp.ones_like(program.lower)
    final_patience: Array | int = _FINAL_PATIENCE
    if is_componentwise is not None:
        final_patience = jnp.where(is_componentwise, 2 * _FINAL_PATIENCE, _FINAL_PATIENCE)
        goal = jnp.where(is_componentwise, tolerances.epsilon(dtype), goal)

    def measure(point: Iterate, last: _Search) -> tuple[Residuals, Array, Array]:
        residuals = measure_residuals(form, point, last.residuals.terms)
        found = residuals.terms, last.tilt, normwise_error(form, point, residuals)
        if is_componentwise is not None:
            found = control.run_if(
                is_componentwise,
                lambda _: componentwise_error(form, point, residuals, last.tilt),
                found,
            )
        return residuals._replace(terms=found[0]), *found[1:]

    def unfinished(search: _Search) -> Array:
        is_close = search.best_error < tolerances.half_precision(dtype)
        patience = jnp.where(is_close, final_patience, _PATIENCE)
        improvable = (search.best_error > goal) & (search.idle < patience)
        return improvable & (search.steps < max_steps) & (search.failures < _MAX_FAILURES)

    def advance(search: _Search) -> _Search:
        failures = search.failures.astype(dtype)
        least = tolerances.negligible(dtype) * 10 ** jnp.maximum(failures - 2, 0)
        regularization = _LEAD * search.residuals.complementarity
        regularization = jnp.maximum(jnp.minimum(search.regularization, regularization), least)
        point, is_pressed = _newton_step(form, search, regularization, is_componentwise)
        residuals, tilt, error = measure(point, search)
        # Rounding, or a Hessian that is slightly indefinite, can break the factorization.
        is_sound = jnp.isfinite(error) & jnp.isfinite(residuals.complementarity)
        better = is_sound & (error < search.best_error)
        has_gained, idle = (
            better & (error < 0.9 * search.best_error),
            search.idle + is_sound.astype(jnp.int32),
        )
        is_hopeless = (
            jnp.asarray(False)
            if is_componentwise is None
            else ~is_componentwise & diverges(form, residuals)
        )
        return _Search(
            point=select(is_sound, point, search.point),
            residuals=select(is_sound, residuals, search.residuals),
            regularization=regularization,
            tilt=jnp.where(is_sound, tilt, 1),
            failures=search.failures + (~is_sound).astype(jnp.int32),
            best=select(better, point, search.best),
            best_error=jnp.where(better, error, search.best_error),
            best_terms=select(better, residuals.terms, search.best_terms),
            is_pressed=jnp.where(better, is_pressed, search.is_pressed),
            idle=jnp.where(has_gained, 0, jnp.where(is_hopeless, _PATIENCE, idle)),
            steps=search.steps + is_sound.astype(jnp.int32),
        )

    slacks = jnp.where(form.is_far, form.limits, form.is_inequality.astype(dtype))
    first = Iterate(jnp.zeros_like(program.linear), divide(1, slacks), slacks)
    first = within_caps(form, first, 1)
    start = _Search(
        point=first,
        residuals=measure_residuals(form, first, Terms(ones, ones)),
        regularization=jnp.asarray(first_regularization, dtype),
        tilt=ones[0],
        failures=jnp.int32(0),
        best=first,
        best_error=jnp.asarray(jnp.inf, dtype),
        best_terms=Terms(ones, ones),
        is_pressed=form.is_equality,
        idle=jnp.int32(0),
        steps=jnp.int32(0),
    )
    end = control.while_loop(unfinished, advance, start)
    x, multipliers, slacks = end.best
    is_pressed = multipliers > slacks
    if is_componentwise is not None:
        is_pressed = jnp.where(is_componentwise, end.is_pressed, is_pressed)
    is_active = form.is_equality | is_pressed
    multipliers = form.two_sided(jnp.where(is_active, multipliers, 0))
    sides = jnp.where(program.is_equality, 1, jnp.sign(multipliers)).astype(jnp.int8)
    if program.caps is not None:
        is_broken = jnp.pad(form.split(form.is_inequality & ~is_pressed)[3], (0, len(x)))
        sides = jnp.where(is_broken & (sides > 0), jnp.int8(BROKEN), sides)
    return Found(Guess(x, sides, multipliers), end.best_error, end.steps, end.best_terms)


def _newton_step(
    form: OneSided, search: _Search, regularization: Array, is_componentwise: Array | None
) -> tuple[Iterate, Array]:
    """One predictor and corrector. The first step is taken whole, then moved into the interior."""
    point, is_first = search.point, search.steps == 0
    imbalance, spare, terms, now, *_ = search.residuals
    matrices, (_, multipliers, slacks) = form.program.matrices, point
    divisors = jnp.where(form.is_inequality, multipliers, 1)
    ratios = slacks / divisors
    columns, rows = jnp.split(terms.stiffness, [len(point.x)])
    proximal = regularization * columns
    dual = regularization * rows + form.excesses(ratios)
    dual = form.join(dual, regularization / columns, regularization / columns)
    compliances = ratios + dual + form.softness
    rows, *bounds, _ = form.split(jnp.where(form.is_limited, compliances, jnp.inf))
    lower, upper = (1 / each for each in bounds)
    options = () if is_componentwise is None else (columns,)
    factor = matrices.factorize(proximal + lower + upper, rows, search.failures, *options)

    # Products that fall far ahead of a lagging equation would settle on a wrong face. But holding
    # them up at the level of rounding lets x drift.
    least: Array | int = 0
    if is_componentwise is not None:
        is_lagging = is_componentwise & (search.best_error > tolerances.gross(now.dtype))
        least = jnp.where(is_lagging, jnp.minimum(now, _LEAD * search.best_error**2), 0)

    def moved(change: Iterate, share: float) -> Iterate:
        rates = -change.slacks / slacks, -change.multipliers / divisors
        fastest = together(maxima=[jnp.where(form.is_inequality, each, 0) for each in rates])
        # With curvature or softness, unequal lengths would leave a residual.
        fastest = tuple(jnp.where(form.is_curved, jnp.maximum(*fastest), each) for each in fastest)
        primal, dual = (
            jnp.where(is_first, 1, share / jnp.maximum(each, share)) for each in fastest
        )
        lengths = (primal, dual, primal)
        return Iterate(*(a + t * b for a, t, b in zip(point, lengths, change, strict=True)))

    def corrected(predicted: Iterate) -> _Aim:
        _, ahead, spared = moved(predicted, 1)
        centring = jnp.minimum(divide(form.share * dot(ahead, spared), now), 1) ** 3
        correction = jnp.maximum(centring * now, least) - predicted.slacks * predicted.multipliers
        shifts = jnp.where(form.is_inequality & ~is_first, correction / divisors, 0) - slacks
        # If the residuals fell faster than the products, x would run off along any level ray.
        return shifts, jnp.where(is_first, 1, 1 - centring)

    def refine(number: Array, state: tuple[Iterate, _Aim]) -> tuple[Iterate, _Aim]:
        """Solve for what the change still lacks."""
        change, aim = state
        shifts, share = aim = control.cond(number == 1, lambda: corrected(change), lambda: aim)
        gradient, values = control.run_if(
            number > 0,
            lambda _: (form.gradient(change.x, change.multipliers), form.values(change.x)),
            (change.x, change.slacks),  # Both are 0 at first.
        )
        descent = -share * imbalance - gradient - proximal * change.x
        off = share * (spare - slacks) - shifts + compliances * change.multipliers
        off, below, above, _ = form.split(off - values)
        off += form.excesses(shifts)
        move, prices = matrices.solve(factor, descent - lower * below + upper * above, off)
        more = form.join(prices, -lower * (move + below), upper * (move - above), -prices)
        more = change.multipliers + jnp.where(form.is_limited, more, 0)
        return Iterate(change.x + move, more, shifts - ratios * more), aim

    # The corrector starts from the predictor, and refines it. Late steps need a third solve.
    is_late = control.in_any_row(search.best_error < tolerances.gross(spare.dtype))
    start = Iterate(*map(jnp.zeros_like, point)), (-slacks, jnp.ones_like(now))
    change, _ = control.fori_loop(jnp.int32(0), 2 + is_late.astype(jnp.int32), refine, start)
    following = moved(change, _TO_BOUNDARY)
    is_pressed = change.slacks / slacks < change.multipliers / divisors
    return control.run_if(is_first, lambda point: centred(form, point), following), is_pressed
