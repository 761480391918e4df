"""The driver for Newton steps, and the choice between them and first-order steps."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.status import Status, as_status, has_status
from jaxshadow._sets.base import Face
from jaxshadow._sets.listing import has_free_rows
from jaxshadow._solve import certificate
from jaxshadow._solve.driver import Driver, Run, Settings
from jaxshadow._solve.newton import Newton
from jaxshadow._solve.solver import AbstractSolver, Problem, Step
from jaxshadow._solve.units import is_listed

# Beyond this size a factorization costs more than the first-order steps that it saves. Those stop
# early for a given `tol`, which moves the balance.
_MOST_VARIABLES = 100
_MOST_VARIABLES_WITH_TOL = 64
# On a larger set with a search of its own, one step by the dense engine costs about as much as
# all of these steps, so they come first.
_MOST_VARIABLES_UNTRIED = 36
_TRIAL_STEPS = 120


def drive(
    problem: Problem, solver: AbstractSolver, settings: Settings, face: Face, status: Array
) -> Run:
    """Solve from the problem's start, which lies on `face` unless `status` is a failure."""
    model, polytope, _ = problem
    size, listed = math.prod(polytope.shape), is_listed(model, polytope)
    most = _MOST_VARIABLES if settings.tol is None else _MOST_VARIABLES_WITH_TOL
    # A set of the user's with a QP solver keeps using that.
    is_small = size <= most and not polytope.solves_quadratics
    if not (solver.adapts and size > 0 and (is_small or listed)):
        driver = Driver(problem, solver, settings)
        return driver.finish(driver.loop(driver.start(face, status)))

    newton = NewtonDriver(problem, Newton(), settings)
    if not listed or has_free_rows(polytope) or size <= _MOST_VARIABLES_UNTRIED:
        return newton.finish(newton.loop(newton.start(face, status)))
    limit = jnp.minimum(settings.max_steps, _TRIAL_STEPS)
    trial = Driver(problem, solver, settings._replace(max_steps=limit))
    trial.bar = newton.bar
    return newton.finish(newton.loop(newton.take_over(trial.loop(trial.start(face, status)))))


class NewtonDriver(Driver):
    """Each point is certified, since the plan for the next step says how much is left to gain."""

    solver: Newton

    def take_over(self, run: Run) -> Run:
        """Go on from another driver's run, if that only ran out of steps or of progress."""
        goes_on = has_status(run.status, Status.MAX_STEPS) | has_status(run.status, Status.STALLED)
        goes_on &= (run.steps > 0) & (run.steps < self.settings.max_steps)
        return run._replace(
            state=self.solver.init(self.problem),
            records=run.records._replace(slope=jnp.full_like(run.excess, jnp.inf), step=run.steps),
            status=jnp.where(goes_on, as_status(Status.SUCCESS), run.status),
            is_due=jnp.asarray(True),
            is_done=~goes_on,
        )

    def finish(self, run: Run) -> Run:
        if self.settings.tol is None and not self.tracks_gap:
            run = self._with_gap(run, counted=True)
        return super().finish(run)

    def _schedule(self, run: Run, step: Step, origin: Array) -> Run:
        self._report(run, run.excess)
        return run._replace(is_due=jnp.asarray(True))

    def _adapt(self, run: Run, goes_on: Array) -> Run:
        return self._plan(run)[0]

    def _judge_by_model(self, run: Run, is_last: Array) -> tuple[Run, Array]:
        run, outlook = self._plan(run)
        run, span = self._span(run, outlook)
        if self.tracks_gap:
            run = self._with_gap(run, counted=False)
        sample, is_stalled = run.position.sample, has_status(run.status, Status.STALLED)
        idle, drift = run.steps - run.records.step, sample.x - run.records.sample.x
        judge = functools.partial(certificate.judge_newton, self.problem.model)
        return run, judge(sample, outlook, span, is_stalled, idle, drift)

    def _plan(self, run: Run) -> tuple[Run, certificate.Outlook]:
        plan, outlook = self.solver.review(self.problem, run.position, run.state)
        return run._replace(state=plan, counts=run.counts + outlook.counts), outlook
