"""The loop behind every solver: steps, certificates, the status and the history.

Steps run until a cheap sign says that a certificate may pass: the gap, where each step has it, or
else the fall in the solver's own slope by the factor that the last certificate missed by. In case
the sign is lost in rounding, certificates also come at widening intervals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics import control, tolerances
from jaxshadow._numerics.algebra import max_norm, select
from jaxshadow._numerics.reductions import together
from jaxshadow._numerics.status import Status, as_status, first_failure, has_status, succeeded
from jaxshadow._sets.base import Face
from jaxshadow._solve import certificate
from jaxshadow._solve.models import SecondOrderModel
from jaxshadow._solve.progress import ProgressBar
from jaxshadow._solve.result import tally
from jaxshadow._solve.solver import AbstractSolver, Position, Problem, Step

_PATIENCE = 40  # Steps without progress, beyond half of those with it, before a solve has stalled.
_CALM_STEPS = 3
_IMPROVEMENT = 0.9  # The factor by which the slope must beat its record to count as progress.


class Settings(NamedTuple):
    tol: Array | None
    max_steps: Any
    history_length: int
    """0 for no history."""
    progress: bool
    is_default_start: bool = False


class Records(NamedTuple):
    """The best that a solve has seen."""

    x: Array
    value: Array
    slope: Array
    step: Array
    """When a record was last beaten by more than rounding."""
    gradient: Array
    """The largest, in the max norm."""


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
    calm: Array
    """The number of steps in a row that hardly moved the point."""
    status: Array
    """`SUCCESS` until a step or the driver finds a reason to stop."""
    is_due: Array
    is_done: Array
    log: Log | None


class Driver:
    """One solve. The choices that shape its program are made here, at trace time."""

    def __init__(self, problem: Problem, solver: AbstractSolver, settings: Settings) -> None:
        self.problem, self.solver, self.settings = problem, solver, settings
        has_tol = settings.tol is not None
        self.uses_gap = solver.needs_vertex or (has_tol and problem.polytope.has_cheap_lmo)
        self.tracks_gap = self.uses_gap or settings.history_length > 0
        self.bar = ProgressBar() if settings.progress else None

    def run(self, face: Face, status: Array) -> Run:
        """Solve from the problem's start, which lies on `face` unless `status` is a failure."""

        def stage(run: Run) -> Run:
            return self._certify(control.while_loop(lambda run: ~run.is_due, self._step, run))

        run = control.while_loop(lambda run: ~run.is_done, stage, self._start(face, status))
        if self.settings.tol is None and not self.tracks_gap:
            run = self._with_gap(run, counted=True)
        if self.bar is not None:
            share = 1 - jnp.log(run.excess) / jnp.log(run.first_excess)
            self.bar.close(run.steps, run.position.sample.value, share, run.status)
        return run

    def _start(self, face: Face, status: Array) -> Run:
        start, length = self.problem.start, self.settings.history_length
        zero, infinity = jnp.zeros_like(start.value), jnp.full_like(start.value, jnp.inf)
        numbers = jnp.zeros(length, zero.dtype)
        return Run(
            position=Position(start, face, infinity, start.x if self.solver.needs_vertex else None),
            state=self.solver.init(self.problem),
            steps=jnp.int32(0),
            counts=tally(gradients=1, projections=1),
            records=Records(start.x, start.value, infinity, jnp.int32(0), zero),
            residual=infinity,
            excess=infinity,
            first_excess=infinity,
            reference=zero,
            certified=jnp.int32(0),
            calm=jnp.int32(0),
            status=first_failure(
                (~succeeded(status), status), (~start.is_finite, Status.NONFINITE)
            ),
            is_due=jnp.asarray(True),
            is_done=jnp.asarray(False),
            log=Log(numbers, numbers, jnp.tile(tally(), (length, 1))) if length else None,
        )

    def _step(self, run: Run) -> Run:
        step = self.solver.step(self.problem, run.position, run.state)
        steps, dtype = run.steps + 1, step.slope.dtype
        records = _update_records(run.records, step, steps)
        calm = run.calm
        if self.settings.tol is None:
            x, _, gradient = step.sample
            moved, size, steepness = together(
                maxima=[jnp.abs(x - run.position.sample.x), jnp.abs(x), jnp.abs(gradient)]
            )
            records = records._replace(gradient=jnp.maximum(records.gradient, steepness))
            size = jnp.maximum(size, tolerances.stationary(dtype) * max_norm(self.problem.start.x))
            calm = jnp.where(moved <= tolerances.acceptable(dtype) * size, calm + 1, 0)
            calm = jnp.where(moved <= tolerances.epsilon(dtype) * size, _CALM_STEPS, calm)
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
            counts=run.counts + step.counts,
            records=records,
            calm=calm,
            reference=jnp.where(known, run.reference, step.slope),
            status=status,
        )
        if self.tracks_gap:
            run = self._with_gap(run, counted=self.uses_gap)

        # Even a distant goal is approached in stages, which refresh an updated gradient.
        fall = jnp.clip(run.excess, 2, 1 / tolerances.half_precision(dtype))
        promising = step.slope * fall <= run.reference
        if self.settings.tol is None:
            # A small gradient can hide a long way along a flat direction, which steps reveal.
            promising &= calm >= _CALM_STEPS
        elif self.uses_gap:
            gap = run.position.gap
            promising = jnp.where(jnp.isfinite(gap), gap <= self.settings.tol, promising)
        promising |= jnp.isinf(step.slope) | (
            steps - run.certified > _PATIENCE + run.certified // 2
        )
        if self.bar is not None:
            excess = run.excess * step.slope / run.reference
            self.bar.update(
                steps, step.sample.value, 1 - jnp.log(excess) / jnp.log(run.first_excess)
            )
        extreme = certificate.is_extreme(self.problem, step.sample)
        return self._tidy(run._replace(is_due=promising | extreme | ~succeeded(status)))

    def _certify(self, run: Run) -> Run:
        problem, tol = self.problem, self.settings.tol
        is_start, is_last = run.steps == 0, ~succeeded(run.status)
        is_last |= run.steps >= self.settings.max_steps
        run = self._refresh(run, is_last)
        if tol is not None or self.tracks_gap:
            run = self._with_gap(run, counted=tol is not None or self.uses_gap)
        sample, dtype = run.position.sample, run.excess.dtype
        runs_away = certificate.runs_away(problem, sample)
        if tol is None:
            is_stalled = has_status(run.status, Status.STALLED)
            verdict = certificate.judge_by_rounding(
                problem, run.position, run.records.gradient, is_start, is_stalled
            )
        else:
            verdict = certificate.judge_by_tolerance(
                problem, run.position, tol, is_last | runs_away
            )

        is_feasible = problem.polytope.excess(sample.x, tolerances.acceptable(dtype)) == 0
        never_started = is_start & ~succeeded(run.status)
        passed = (verdict.excess <= 1) & is_feasible & sample.is_finite & ~never_started
        passed &= ~runs_away & ~has_status(run.status, Status.UNBOUNDED)
        failure = first_failure(
            (runs_away, Status.UNBOUNDED),
            (~succeeded(run.status), run.status),
            (is_last, Status.MAX_STEPS),
        )
        run = run._replace(
            counts=run.counts + verdict.counts,
            records=run.records._replace(gradient=verdict.largest_gradient),
            residual=verdict.residual,
            excess=verdict.excess,
            first_excess=jnp.where(
                is_start & (self.bar is not None), verdict.excess, run.first_excess
            ),
            reference=jnp.zeros_like(run.reference),
            certified=run.steps,
            status=jnp.where(passed, as_status(Status.SUCCESS), failure),
            is_due=jnp.asarray(False),
            is_done=passed | ~succeeded(failure),
        )
        return self._tidy(run)

    def _refresh(self, run: Run, is_last: Array) -> Run:
        """Evaluate anew where the gradient was only updated, or an earlier point was better."""
        sample, best = run.position.sample, run.records
        noise = tolerances.half_precision(best.value.dtype) * (
            jnp.abs(best.value) + jnp.abs(self.problem.start.value - best.value)
        )
        goes_back = is_last & (sample.value > best.value + noise)
        needed = goes_back | ((run.steps > 0) & isinstance(self.problem.model, SecondOrderModel))
        x = jnp.where(goes_back, best.x, sample.x)
        sample = control.run_if(needed, lambda _: self.problem.model.sample(x), sample)
        return run._replace(
            position=run.position._replace(sample=sample),
            counts=run.counts + tally(gradients=needed),
        )

    def _with_gap(self, run: Run, *, counted: bool) -> Run:
        position = certificate.locate(self.problem.polytope, run.position)
        return run._replace(position=position, counts=run.counts + tally(lmo_calls=counted))

    def _tidy(self, run: Run) -> Run:
        """Write the history, and drop what the loop need not carry, so that it is not computed."""
        if not self.solver.needs_vertex:
            run = run._replace(position=run.position._replace(vertex=None))
        if run.log is None:
            return run
        entry = Log(run.position.sample.value, run.position.gap, run.counts)
        return run._replace(log=jax.tree.map(lambda a, b: a.at[run.steps].set(b), run.log, entry))


def _update_records(old: Records, step: Step, steps: Array) -> Records:
    value = step.sample.value
    lower = value < old.value - 2 * tolerances.rounding(value.dtype) * jnp.abs(old.value)
    flatter = step.slope < _IMPROVEMENT * old.slope
    x, value = select(lower, (step.sample.x, value), (old.x, old.value))
    return old._replace(
        x=x,
        value=value,
        slope=jnp.where(flatter, step.slope, old.slope),
        step=jnp.where(lower | flatter, steps, old.step),
    )
