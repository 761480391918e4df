"""The loop behind every solver: steps, certificates, the status and the history.

Steps run until a cheap sign says that a certificate may pass: the gap, where each step has it, or
else the fall in the solver's own slope by the factor that the last certificate missed by. In case
the sign is lost in rounding, certificates also come at widening intervals.
"""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import max_norm, select
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._sets.base import Face
from jaxshadow._solve import certificate, newton
from jaxshadow._solve.models import SecondOrderModel
from jaxshadow._solve.progress import ProgressBar
from jaxshadow._solve.records import Records, first_records, update_records
from jaxshadow._solve.result import Counts, tally
from jaxshadow._solve.solver import AbstractSolver, NewtonStep, Position, Problem, Step

_PATIENCE = 40  # Steps without progress, beyond half of those with it, before a solve has stalled.
_CALM_STEPS = 3
_PRODUCTS_PER_STEP = 16  # With this, `max_steps` also limits the work inside Newton steps.


class Settings(NamedTuple):
    tol: Array | None
    max_steps: Any
    history_length: int
    """0 for no history."""
    progress: bool
    is_default_start: bool = False
    measures_failures: bool = True
    """If not, a gap that would take another search is `UNMEASURED`."""


class Log(NamedTuple):
    value: Array
    gap: Array
    counts: Array


class Run(NamedTuple):
    position: Position
    state: Any
    steps: Array
    counts: Array
    records: Records
    residual: Array
    excess: Array
    """By how much the last certificate missed."""
    first_excess: Array
    reference: Array
    """The slope just after the last certificate; 0 until it is known."""
    certified: Array
    """The step of the last certificate."""
    interval: Array
    """The most steps that may pass before the next."""
    plan: newton.Plan
    first_energy: Array
    calm: Array
    """The number of steps in a row that hardly moved the point."""
    status: Array
    """`SUCCESS` until a step or the driver finds a reason to stop."""
    is_valid: Array
    """Whether the last certificate found a feasible point with a finite value and gradient."""
    is_due: Array
    is_done: Array
    log: Log | None


def drive(
    problem: Problem, solver: AbstractSolver, settings: Settings, face: Face, status: Array
) -> Run:
    """Solve from the problem's start, which lies on `face` unless `status` is a failure."""
    driver = _Driver(problem, solver, settings)

    def stage(run: Run) -> Run:
        run = control.while_loop(
            lambda r: control.opaque(~r.is_due, r.steps), lambda r: driver.at(r).step(r), run
        )
        run = driver.refresh(run)
        return driver.at(run).certify(run)

    start = driver.start(face, status)
    end = control.while_loop(lambda r: control.opaque(~r.is_done, r.steps), stage, start)
    return driver.at(end).finish(end)


class _Driver:
    """One solve. The choices that shape its program are made here, at trace time."""

    def __init__(self, problem: Problem, solver: AbstractSolver, settings: Settings) -> None:
        has_tol = settings.tol is not None
        self.costs = newton.Costs.of(problem, has_tol)
        self.is_newton = solver.adapts and self.costs.is_small
        self.problem, self.settings = problem, settings
        self.solver = newton.Newton() if self.is_newton else solver
        self.uses_gap = solver.needs_vertex or (has_tol and problem.polytope.has_cheap_lmo)
        self.tracks_gap = self.uses_gap or settings.history_length > 0
        self.bar = ProgressBar() if settings.progress else None

    def at(self, run: Run) -> "_Driver":
        """The driver on the run's orthant."""
        driver = copy.copy(self)
        driver.problem = self.problem.at(run.position)
        return driver

    def finish(self, run: Run) -> Run:
        if self.settings.tol is None:
            if not self.tracks_gap:
                run = self._with_gap(run, counted=True)
            sample = run.position.sample
            # The gap needs no model, so it can prove what the model could not, as beside a kink.
            is_proved = run.position.gap <= certificate.promised(sample.x.dtype) * abs(sample.value)
            is_proved &= has_status(run.status, Status.STALLED) & run.is_valid
            run = run._replace(
                residual=certificate.residual(self.problem, run.position),
                status=jnp.where(is_proved, as_status(Status.SUCCESS), run.status),
            )
        if self.bar is not None:
            share = 1 - jnp.log(run.excess) / jnp.log(run.first_excess)
            self.bar.close(run.steps, run.position.sample.value, share, run.status)
        return run

    def start(self, face: Face, status: Array) -> Run:
        start, length = self.problem.start, self.settings.history_length
        zero, infinity = jnp.zeros_like(start.value), jnp.full_like(start.value, jnp.inf)
        numbers = jnp.zeros(length, zero.dtype)
        vertex = start.x if self.solver.needs_vertex else None
        step = (
            NewtonStep(start.x, zero, jnp.asarray(self.is_newton)) if self.solver.adapts else None
        )
        position = self._turn(Position(start, face, infinity, vertex, step))
        return Run(
            position=position,
            state=self.solver.init(self.problem),
            steps=jnp.int32(0),
            counts=tally(gradients=1, projections=1),
            records=first_records(position),
            residual=infinity,
            excess=infinity,
            first_excess=infinity,
            reference=zero,
            certified=jnp.int32(0),
            interval=jnp.int32(_PATIENCE),
            plan=newton.first_plan(start),
            first_energy=zero,
            calm=jnp.int32(0),
            status=first_failure(
                (~succeeded(status), status), (~start.is_finite, Status.NONFINITE)
            ),
            is_valid=jnp.asarray(False),
            is_due=jnp.asarray(True),
            is_done=jnp.asarray(False),
            log=Log(numbers, numbers, jnp.tile(tally(), (length, 1))) if length else None,
        )

    def step(self, run: Run) -> Run:
        step = self.solver.step(self.problem, run.position, run.state)
        if self.solver.adapts:
            plan, helps = newton.after_step(run.plan, step.share, run.position.newton.is_taken)
            run, step = run._replace(plan=plan), step._replace(is_progress=step.is_progress | helps)
        steps, origin = run.steps + 1, run.position.sample.x
        counts = run.counts + step.counts
        work = Counts(*counts).gradients
        records = update_records(run.records, step, run.position.is_above, steps, work)
        stalled = steps - records.step > _PATIENCE + records.step // 2
        status = first_failure(
            (~succeeded(step.status), step.status),
            (stalled, Status.STALLED),
            (steps >= self.settings.max_steps, Status.MAX_STEPS),
        )
        known = (run.reference > 0) & jnp.isfinite(run.reference)
        run = run._replace(
            position=run.position._replace(sample=step.sample, face=step.face),
            state=step.state,
            steps=steps,
            counts=counts,
            records=records,
            reference=jnp.where(known, run.reference, step.slope),
            status=status,
        )
        run = self._schedule(run, step, origin)
        return run._replace(position=self._turn(run.position))

    def _turn(self, position: Position) -> Position:
        if self.problem.orthant is None:
            return position
        is_above, sample = self.problem.orthant.turn(position.sample)
        return position._replace(sample=sample, is_above=is_above)

    def _schedule(self, run: Run, step: Step, origin: Array) -> Run:
        """Decide whether a certificate is due, after a step from `origin`."""
        dtype = origin.dtype
        if self.is_newton:
            self._report(run, run.excess)
            return run._replace(is_due=jnp.asarray(True))
        if self.tracks_gap:
            run = self._with_gap(run, counted=self.uses_gap)

        # Even a distant goal is approached in stages, which refresh an updated gradient.
        fall = jnp.clip(run.excess, 2, 1 / tolerances.half_precision(dtype))
        promising = step.slope * fall <= run.reference
        if self.settings.tol is None:
            # A small gradient can hide a long way along a flat direction, which steps reveal.
            x = step.sample.x
            moved, size = together(maxima=[jnp.abs(x - origin), jnp.abs(x)])
            size = jnp.maximum(size, tolerances.stationary(dtype) * max_norm(self.problem.start.x))
            calm = jnp.where(moved <= tolerances.acceptable(dtype) * size, run.calm + 1, 0)
            calm = jnp.where(moved <= tolerances.epsilon(dtype) * size, _CALM_STEPS, calm)
            run, promising = run._replace(calm=calm), promising & (calm >= _CALM_STEPS)
        elif self.uses_gap:
            gap = run.position.gap
            promising = jnp.where(jnp.isfinite(gap), gap <= self.settings.tol, promising)
        promising |= jnp.isinf(step.slope) | (run.steps - run.certified > run.interval)
        if self.solver.adapts:
            promising |= self._is_newton_due(run)
        self._report(run, run.excess * step.slope / run.reference)
        extreme = certificate.is_extreme(self.problem, step.sample)
        return self._tidy(run._replace(is_due=promising | extreme | ~succeeded(run.status)))

    def _report(self, run: Run, excess: Array) -> None:
        if self.bar is not None:
            share = 1 - jnp.log(excess) / jnp.log(run.first_excess)
            self.bar.update(run.steps, run.position.sample.value, share)

    def certify(self, run: Run) -> Run:
        problem, tol = self.problem, self.settings.tol
        is_start, is_last = run.steps == 0, self._is_last(run)
        sample, dtype = run.position.sample, run.excess.dtype
        runs_away, needed_matrix = certificate.runs_away(problem, sample), run.plan.needs_matrix
        if tol is None:
            run, excess = self._judge_by_model(run)
        else:
            run, excess = self._judge_by_tolerance(run, tol, is_last | runs_away)

        is_feasible = problem.polytope.excess(sample.x, tolerances.acceptable(dtype)) == 0
        never_started = is_start & ~succeeded(run.status)
        is_valid = is_feasible & sample.is_finite & ~never_started
        passed = (excess <= 1) & is_valid
        passed &= ~runs_away & ~has_status(run.status, Status.UNBOUNDED)
        failure = first_failure(
            (runs_away, Status.UNBOUNDED),
            (~succeeded(run.status), run.status),
            (is_last, Status.MAX_STEPS),
        )
        # Conjugate gradients that ran out of products are repeated with the formed Hessian.
        repeats = run.plan.needs_matrix & ~needed_matrix & ~passed & is_valid & (tol is None)
        run = run._replace(
            excess=excess,
            first_excess=jnp.where(is_start & (self.bar is not None), excess, run.first_excess),
            reference=jnp.zeros_like(run.reference),
            certified=run.steps,
            status=jnp.where(
                passed, as_status(Status.SUCCESS), jnp.where(repeats, run.status, failure)
            ),
            is_valid=is_valid,
            is_due=repeats,
            is_done=passed | (~succeeded(failure) & ~repeats),
        )
        return self._tidy(run)

    def _is_last(self, run: Run) -> Array:
        surplus, most = run.plan.products - newton.MOST_PRODUCTS, self.settings.max_steps
        return ~succeeded(run.status) | (run.steps >= most) | (surplus // _PRODUCTS_PER_STEP > most)

    def _judge_by_tolerance(self, run: Run, tol: Array, is_last: Array) -> tuple[Run, Array]:
        run = self._with_gap(run, counted=True)
        needed = jnp.isinf(run.position.gap) | is_last | (run.position.gap <= tol)
        residual = control.run_if(
            needed,
            lambda _: certificate.residual(self.problem, run.position),
            jnp.full_like(tol, jnp.inf),
        )
        excess = certificate.judge_by_tolerance(run.position, residual, tol)
        run = run._replace(residual=residual, counts=run.counts + tally(projections=needed))
        if not self.solver.adapts:
            return run._replace(interval=_PATIENCE + run.steps // 2), excess
        run = run._replace(plan=newton.after_idling(run.plan, self._idle_newton_steps(run)))
        # An easy problem is over before a metric would pay for itself.
        is_needed = (excess > 1) & ~is_last & ((run.steps > _PATIENCE) | self._is_newton_due(run))
        return control.run_if(is_needed, lambda run: self._review(run)[0], run), excess

    def _judge_by_model(self, run: Run) -> tuple[Run, Array]:
        if self.tracks_gap:
            run = self._with_gap(run, counted=self.uses_gap)
        idle = self._idle_newton_steps(run) if self.solver.adapts else jnp.int32(0)
        run, prediction = self._review(run)
        sample = run.position.sample
        first = jnp.where(run.steps == 0, prediction.energy, run.first_energy)
        progress = certificate.Progress(
            span=first + jnp.abs(self.problem.start.value - sample.value),
            idle=idle,
            drift=sample.x - run.records.x,
            is_stalled=has_status(run.status, Status.STALLED),
        )
        excess = certificate.judge(self.problem.model, sample, prediction, progress)
        return run._replace(first_energy=first), excess

    def _idle_newton_steps(self, run: Run) -> Array:
        return jnp.where(run.position.newton.is_taken, run.steps - run.records.step, 0)

    def _is_newton_due(self, run: Run) -> Array:
        return run.position.newton.is_taken | self._has_had_trial(run)

    def _has_had_trial(self, run: Run) -> Array | bool:
        """Whether first-order steps have had their turn, which lasts while they converge fast."""
        if self.costs.trial is None:
            return False
        unpaid = Counts(*run.counts).gradients - run.records.earned.astype(jnp.int32)
        # A solve must not stall before it has tried Newton steps.
        return (unpaid >= self.costs.trial) | (run.steps - run.records.step >= _PATIENCE)

    def _review(self, run: Run) -> tuple[Run, certificate.Prediction]:
        """Minimize the objective's model, and offer the solver its metric and its step."""
        adapts, work = self.solver.adapts, Counts(*run.counts).gradients
        is_newton = self._is_newton_due(run) if adapts else jnp.asarray(False)
        if not self.is_newton and not newton.is_offered(self.problem):
            # Here a step that the certificate found does not end the first-order steps.
            is_newton &= self._has_had_trial(run)
        has_tol = self.settings.tol is not None
        plan, step, prediction, counts = newton.review(
            self.problem, run.position, run.plan, self.costs, work, is_newton, has_tol
        )
        run = run._replace(plan=plan, counts=run.counts + counts)
        interval = _PATIENCE + run.steps // 2
        if not adapts:
            return run._replace(interval=interval), prediction
        has_turned = step.is_taken & ~run.position.newton.is_taken
        lengths = self.problem.polytope._usable_lengths(prediction.scales**2)
        state, is_new = self.solver.rescale(self.problem, run.state, lengths)
        is_new &= ~step.is_taken
        # While the metric keeps changing it is measured at every step, and then ever more rarely.
        is_changing = is_new & (not isinstance(self.problem.model, SecondOrderModel))
        slope = jnp.where(is_new | has_turned, jnp.inf, run.records.slope)
        return run._replace(
            position=run.position._replace(newton=step),
            state=state,
            interval=jnp.where(is_changing, 0, jnp.clip(4 * run.interval, 2, interval)),
            records=run.records._replace(slope=slope),
        ), prediction

    def refresh(self, run: Run) -> Run:
        """Go back to a better point at the end, and evaluate a gradient that was only updated."""
        sample, best = run.position.sample, run.records.sample
        noise = tolerances.half_precision(best.value.dtype) * (
            jnp.abs(best.value) + jnp.abs(self.problem.start.value - best.value)
        )
        goes_back = self._is_last(run) & (sample.value > best.value + noise)
        if not isinstance(self.problem.model, SecondOrderModel):
            here = sample, run.position.is_above
            sample, is_above = select(goes_back, (best, run.records.is_above), here)
            return run._replace(position=run.position._replace(sample=sample, is_above=is_above))
        x, needed = jnp.where(goes_back, best.x, sample.x), run.steps > 0
        sample = control.run_if(needed, lambda _: self.problem.model.sample(x), sample)
        return run._replace(
            position=run.position._replace(sample=sample),
            counts=run.counts + tally(gradients=needed),
        )

    def _with_gap(self, run: Run, *, counted: bool) -> Run:
        position = certificate.locate(self.problem, run.position)
        return run._replace(position=position, counts=run.counts + tally(lmo_calls=counted))

    def _tidy(self, run: Run) -> Run:
        """Write the history, and drop what the loop need not carry, so that it is not computed."""
        if not self.solver.needs_vertex:
            run = run._replace(position=run.position._replace(vertex=None))
        if run.log is None:
            return run
        entry = Log(run.position.sample.value, run.position.gap, run.counts)
        return run._replace(log=jax.tree.map(lambda a, b: a.at[run.steps].set(b), run.log, entry))
