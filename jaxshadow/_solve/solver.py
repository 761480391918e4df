"""The contract between the driver and a solver."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxshadow._numerics.inputs import as_scalar, known
from jaxshadow._numerics.record import Record
from jaxshadow._sets.base import AbstractPolytope, Face
from jaxshadow._solve.models import Model, Sample
from jaxshadow._solve.orthants import Orthant


class Problem(NamedTuple):
    model: Model
    polytope: AbstractPolytope
    """Prepared, with points that are single arrays."""
    start: Sample
    orthant: Orthant | None = None
    """For a function with kinks, the part of it that the model and the set describe."""

    def at(self, position: "Position") -> "Problem":
        if self.orthant is None:
            return self
        orthant = self.orthant._replace(is_above=position.is_above)
        return Problem(orthant.model(), orthant.box(), self.start, orthant)


class NewtonStep(NamedTuple):
    """The minimum of the objective's quadratic model, which the certificate has found."""

    target: Array
    slope: Array
    """Along the chord to the target."""
    is_taken: Array
    """Whether the solve has turned to Newton steps."""


class Position(NamedTuple):
    """Where a step starts."""

    sample: Sample
    face: Face
    """The latest face from `find_face`: a hint for the next search."""
    gap: Array
    vertex: Any
    """With `gap`, the answer of the LMO here, if the solver asks for it."""
    newton: Any = None
    """A `NewtonStep` from here, if the solver `adapts`."""
    is_above: Any = None
    """The sides of the problem's orthant, if it has one."""


class Step(NamedTuple):
    sample: Sample
    face: Face
    state: Any
    slope: Array
    """Any measure that shrinks in proportion to the shadow, or `inf` to ask for a certificate."""
    counts: Array
    """From `tally`."""
    status: Array
    """`SUCCESS` to go on; anything else ends the solve."""
    is_progress: Array | bool = False
    """Whether the step helped, even if neither the value nor the slope shows it."""
    share: Any = None
    """The share of a `NewtonStep` that was taken."""


class AbstractSolver(Record, abc.ABC):
    """A rule for taking one step. The driver owns the loop, the certificate and the status."""

    @property
    def needs_vertex(self) -> bool:
        """Whether `step` reads the gap and the vertex of its position."""
        return False

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The solver's own state, as a pytree of arrays."""

    @abc.abstractmethod
    def step(self, problem: Problem, position: Position, state: Any) -> Step:
        """Move to another point of the set."""

    @property
    def adapts(self) -> bool:
        """Whether the solver takes the metric of `rescale`, and Newton steps when offered."""
        return False

    def rescale(self, problem: Problem, state: Any, lengths: Array) -> tuple[Any, Array]:
        """Offer a step length for each variable. Return the state, and whether it took them."""
        return state, jnp.asarray(False)


def as_positive(value: Any, name: str) -> Array:
    """A solver's numerical option."""
    number, values = as_scalar(value, name), known(value)
    if values is not None and values <= 0:
        raise ValueError(f"{name} must be positive, but is {values}.")
    return number
