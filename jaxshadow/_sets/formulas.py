"""Reading comparisons between affine expressions out of a traced function.

An interpreter runs the function's operations, and tracks how each value depends on the point. The
operations alone decide that, so no value of the point or of the data can fool it.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal


class Kind(enum.IntEnum):
    CONSTANT = 0
    ENTRIES = 1
    """Entries of the point, rearranged."""
    AFFINE = 2


class Term(NamedTuple):
    value: Any
    kind: Kind
    is_absolute: bool = False
    """If so, it stands for the absolute value of `value`."""


class Comparison(NamedTuple):
    """`left ≤ right`, or `left == right`."""

    left: Term
    right: Term
    is_equality: bool


class Fault(NamedTuple):
    """Why a value is of no use. That matters only if the function returns it."""

    reason: str


Value = Term | Comparison | Fault

# These only move their first operand's entries about.
_MOVES = """
broadcast_in_dim convert_element_type copy dynamic_slice expand_dims gather pvary reshape reshard
rev sharding_constraint slice split squeeze tile transpose unstack
""".split()  # noqa: SIM905
_JOINS = ["concatenate", "stack"]
# For each of these, the operands that it is affine in, all at once.
_AFFINE_IN = {
    **dict.fromkeys([*_MOVES, "div", "cumsum", "reduce_sum", "reduce_window_sum"], slice(1)),
    **dict.fromkeys([*_JOINS, "add", "add_any", "neg", "pad", "sub"], slice(None)),
    **dict.fromkeys(["scatter", "scatter-add", "scatter-sub"], slice(0, 3, 2)),
    **dict.fromkeys(["select_n", "triangular_solve"], slice(1, None)),
    "custom_linear_solve": slice(-1, None),
    "dynamic_update_slice": slice(2),
}
_PRODUCTS = ["conv_general_dilated", "dot_general", "mul"]
_CALLS = [
    "checkpoint",
    "closed_call",
    "custom_jvp_call",
    "custom_vjp_call",
    "jit",
    "remat",
    "remat2",
]
_ADVICE = {
    "lt": "it is strict. A polytope is closed, so write <=",
    "gt": "it is strict. A polytope is closed, so write >=",
    "ne": "it uses !=, and the points that differ from something are no polytope",
}


def interpret(program: Any, inputs: Sequence[Value]) -> list[Value]:
    """The results of a jaxpr, for its constants followed by its arguments."""
    known: dict[Any, Value] = dict(zip([*program.constvars, *program.invars], inputs, strict=True))

    def read(atom: Any) -> Value:
        return Term(atom.val, Kind.CONSTANT) if isinstance(atom, Literal) else known[atom]

    for equation in program.eqns:
        results = _apply(program, equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outvars]


def _apply(program: Any, equation: Any, operands: list[Value]) -> list[Value]:
    name, count = equation.primitive.name, len(equation.outvars)
    terms = [operand for operand in operands if isinstance(operand, Term)]
    is_constant = len(terms) == len(operands) and not any(term.kind for term in terms)
    if name in _CALLS and not is_constant:
        return _call(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands)
    if faults := [operand for operand in operands if isinstance(operand, Fault)]:
        return [faults[0]] * count
    if len(terms) < len(operands):
        reason = f"it applies {name} to a comparison. Return each by itself, in a list or a dict"
        return [Fault(reason)] * count
    if name in ("le", "ge", "eq") and not is_constant:
        left, right = terms[::-1] if name == "ge" else terms
        return [_compare(left, right, name == "eq")]
    if name == "abs" and not is_constant:
        return [terms[0]._replace(is_absolute=True)]

    kinds = [Kind.CONSTANT] * count if is_constant else _classify(equation, terms)
    if kinds is None:
        return [Fault(_ADVICE.get(name, f"{name} is not affine in the point here"))] * count
    is_absolute = any(term.is_absolute for term in terms)
    if is_absolute and not (
        name in _MOVES + _JOINS and all(t.is_absolute for t in terms if name in _JOINS)
    ):
        return [
            Fault(f"it applies {name} to abs, which counts only as abs(affine) <= limit")
        ] * count
    values = _run(program, equation, [term.value for term in terms])
    return [Term(value, kind, is_absolute) for value, kind in zip(values, kinds, strict=True)]


def _compare(left: Term, right: Term, is_equality: bool) -> Value:
    if right.is_absolute or (left.is_absolute and is_equality):
        return Fault("it holds abs from below, which is not convex")
    shape = jnp.broadcast_shapes(jnp.shape(left.value), jnp.shape(right.value))
    left, right = (
        side._replace(value=jnp.broadcast_to(side.value, shape)) for side in (left, right)
    )
    return Comparison(left, right, is_equality)


def _classify(equation: Any, terms: list[Term]) -> list[Kind] | None:
    """The kind of each result, if all are affine."""
    name, parameters, kinds = (
        equation.primitive.name,
        equation.params,
        [term.kind for term in terms],
    )
    if name == "scan":
        return _classify_scan(equation, kinds)
    if name == "cond":
        branches = [_kinds_of(branch, kinds[1:]) for branch in parameters["branches"]]
        found = [branch for branch in branches if branch is not None]
        return (
            None
            if kinds[0] or len(found) < len(branches)
            else list(map(max, zip(*found, strict=True)))
        )

    varying = {index for index, kind in enumerate(kinds) if kind}
    is_affine = varying <= set(range(len(kinds))[_AFFINE_IN.get(name, slice(0))])
    is_affine |= name in _PRODUCTS and len(varying) == 1
    is_affine |= name == "integer_pow" and parameters["y"] == 1
    if not is_affine or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):
        return None
    moved = kinds[:1] if name in _MOVES else kinds if name in _JOINS else []
    is_rounded = equation.outvars[0].aval.dtype.itemsize < 4
    are_entries = set(moved) == {Kind.ENTRIES} and not is_rounded
    return [Kind.ENTRIES if are_entries else Kind.AFFINE] * len(equation.outvars)


def _classify_scan(equation: Any, kinds: list[Kind]) -> list[Kind] | None:
    """What the point reaches of the carry may grow with each step, but only so often."""
    first, size = scan_sizes(equation)
    while (results := _kinds_of(equation.params["jaxpr"], kinds)) is not None:
        carry = list(map(max, kinds[first : first + size], results[:size]))
        if carry == kinds[first : first + size]:
            return [Kind.AFFINE if kind else kind for kind in carry + results[size:]]
        kinds = kinds[:first] + carry + kinds[first + size :]
    return None


def scan_sizes(equation: Any) -> tuple[int, int]:
    """The numbers of a scan's constants and carries, which JAX's versions record differently.

    All its other arguments and results have one more axis outside the body than inside.
    """
    body = equation.params["jaxpr"]
    inputs, carries = (
        sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))
        for outer, inner in ((equation.invars, body.in_avals), (equation.outvars, body.out_avals))
    )
    return inputs - carries, carries


def _kinds_of(closed: Any, kinds: list[Kind]) -> list[Kind] | None:
    """For the body of a loop or a branch."""
    found: list[Kind | None] = []

    def run(*values: Array) -> None:
        for result in _call(closed, list(map(Term, values, kinds))):
            is_affine = isinstance(result, Term) and not result.is_absolute
            found.append((Kind.AFFINE if result.kind else Kind.CONSTANT) if is_affine else None)  # type: ignore[union-attr]

    jax.eval_shape(run, *(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals))
    return None if None in found else [kind for kind in found if kind is not None]


def _call(callee: Any, operands: list[Value]) -> list[Value]:
    constants: list[Value] = [Term(value, Kind.CONSTANT) for value in getattr(callee, "consts", ())]
    return interpret(getattr(callee, "jaxpr", callee), constants + operands)


def _run(program: Any, equation: Any, values: list[Any]) -> list[Array]:
    """One operation, as a program of its own, which keeps any custom derivative that it has."""
    given = {
        atom: value
        for atom, value in zip(equation.invars, values, strict=True)
        if not isinstance(atom, Literal)
    }
    alone = program.replace(
        constvars=list(given), invars=[], eqns=[equation], outvars=equation.outvars
    )
    return jax.core.eval_jaxpr(alone, list(given.values()))
