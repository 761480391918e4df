"""Compiling a run of small operations as one CPU kernel.

XLA makes a kernel of each fusion, which takes longer to compile and to call than a loop inside a
larger one. It compiles a marked call whole, but only if that needs no library. Else compiling
fails, so all that may go in is listed here.
"""

import functools
import os
import re
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxshadow._cpu import jaxprs

_CALLS = {"closed_call", "cond", "custom_jvp_call", "custom_vmap_call", "jit", "scan", "while"}
_REDUCTIONS = {"reduce", "reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"}
_ELEMENTAL = """
abs add and bitcast_convert_type broadcast_in_dim clamp concatenate convert_element_type copy div
dynamic_slice dynamic_update_slice eq exp gather ge gt integer_pow iota is_finite le log lt max min
mul ne neg not or pad platform_index reshape rsqrt select_n shift_left shift_right_arithmetic
shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub transpose unstack
xor
""".split()  # noqa: SIM905

# A library takes any larger reduction, and any product of two matrices.
_LARGEST_REDUCED = 4095
# A kernel runs on one thread.
_LARGEST_ARRAY = 2**17
# From this version on, XLA itself makes one kernel of any loop that calls no library. Marking a
# short run then only adds to the compile time.
_MERGES_LOOPS = jax.__version_info__ >= (0, 12)
_FEWEST_OPERATIONS = 64 if _MERGES_LOOPS else 16
# Kernels compile side by side, and a long one takes more than its share. Short arrays need no loop.
_MOST_LOOPS = 350
_LONGEST_UNROLLED = 8


def has_default_libraries() -> bool:
    """XLA's flags can hand a library more operations than are expected here."""
    return not re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))


def evaluate(program: ClosedJaxpr, *arguments: Array) -> list[Array]:
    """The program's results, with each run of equations that can be one kernel marked so."""
    values, runs = jaxprs.Values(program, arguments), list(_runs(program.jaxpr.eqns))
    wanted, parts = set(jaxprs.variables(program.jaxpr.outvars)), []
    for run, is_kernel in reversed(runs):
        made = (result for equation in run for result in equation.outvars if result in wanted)
        parts.append((jaxprs.excerpt(program, run, made), is_kernel))
        wanted.update(parts[-1][0].inputs)
    for part, is_kernel in reversed(parts):
        as_kernel = functools.partial(_as_kernel, part.program)
        values.run(part, as_kernel if is_kernel else jaxpr_as_fun(part.program))
    return values.read(program.jaxpr.outvars)


class _Size(NamedTuple):
    """Of an equation with all that it calls."""

    operations: int
    loops: int
    fits: bool
    """Whether all of that can be in a kernel."""


_sizes: weakref.WeakKeyDictionary[Jaxpr, dict[bool, _Size]] = weakref.WeakKeyDictionary()


def _runs(equations: Sequence[JaxprEqn]) -> Iterator[tuple[list[JaxprEqn], bool]]:
    """The equations in consecutive lists, and for each whether to make a kernel of it."""
    run: list[JaxprEqn] = []
    total = _sum([])
    for equation in equations:
        size = _size(equation, is_in_loop=False)
        if not size.fits or total.loops + size.loops > _MOST_LOOPS:
            yield run, total.operations >= _FEWEST_OPERATIONS
            run, total = [], _sum([])
        if not size.fits or size.loops > _MOST_LOOPS:
            yield [_marked_inside(equation)], False
        else:
            run.append(equation)
            total = _sum([total, size])
    yield run, total.operations >= _FEWEST_OPERATIONS


def _size(equation: JaxprEqn, is_in_loop: bool) -> _Size:
    name = equation.primitive.name
    if name in _CALLS:
        is_in_loop |= name in ("scan", "while")
        return _sum([_size_of_all(jaxpr, is_in_loop) for jaxpr in _called_on_cpu(equation)])
    read, made = _largest(equation.invars), _largest(equation.outvars)
    if name == "dot_general":
        has_vector = any(cast(Any, atom.aval).ndim == 1 for atom in equation.invars)
        fits = has_vector and read <= (_LARGEST_ARRAY if made > 1 else _LARGEST_REDUCED)
    elif name in _REDUCTIONS:
        fits = read <= _LARGEST_REDUCED
    else:
        # Outside a loop, a large result does better to fuse with its readers, in their layout.
        fits = name in _ELEMENTAL and made <= (_LARGEST_ARRAY if is_in_loop else _LARGEST_REDUCED)
    return _Size(1, made > _LONGEST_UNROLLED, fits)


def _size_of_all(jaxpr: Jaxpr, is_in_loop: bool) -> _Size:
    known = _sizes.setdefault(jaxpr, {})
    if is_in_loop not in known:
        known[is_in_loop] = _sum([_size(equation, is_in_loop) for equation in jaxpr.eqns])
    return known[is_in_loop]


def _largest(atoms: Sequence[Any]) -> int:
    return max((int(atom.aval.size) for atom in atoms), default=0)


def _sum(sizes: Sequence[_Size]) -> _Size:
    operations, loops, fits = zip(_Size(0, 0, True), *sizes, strict=True)
    return _Size(sum(operations), sum(loops), all(fits))


def _called_on_cpu(equation: JaxprEqn) -> list[Jaxpr]:
    called = list(jaxprs_in_params(equation.params))
    if platforms := equation.params.get("branches_platforms"):
        is_taken = [names is None or "cpu" in names for names in platforms]
        return [called[is_taken.index(True)]]
    return called


def _marked_inside(equation: JaxprEqn) -> JaxprEqn:
    def mark(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(mark, value))
        if not isinstance(value, ClosedJaxpr) or value.jaxpr not in _called_on_cpu(equation):
            return value
        if _size_of_all(value.jaxpr, False).operations < _FEWEST_OPERATIONS:
            return value
        return jax.make_jaxpr(functools.partial(evaluate, value))(*value.in_avals)

    if equation.primitive.name not in _CALLS:
        return equation
    params = {name: mark(value) for name, value in equation.params.items()}
    is_large = _size(equation, is_in_loop=False).loops > _MOST_LOOPS
    if _MERGES_LOOPS and equation.primitive.name == "while" and is_large:
        params["cond_jaxpr"] = _kept_apart(params["cond_jaxpr"])
    return equation.replace(params=params)


def _kept_apart(test: ClosedJaxpr) -> ClosedJaxpr:
    """A loop's test with a sort in it, which is a library's, so that XLA leaves the loop apart."""

    def sorted_test(*arguments: Array) -> list[Array]:
        (flag,) = jaxpr_as_fun(test)(*arguments)
        return [lax.sort(jnp.stack([flag, flag]).astype(jnp.int32), 0, is_stable=False)[0] > 0]

    return jax.make_jaxpr(sorted_test)(*test.in_avals)


def _as_kernel(program: ClosedJaxpr, *arguments: Array) -> Sequence[Array]:
    """XLA aborts on a kernel that does not read an argument, even one that it has folded away.

    So the kernel takes no empty one and returns an entry of each, and a barrier hides constants.
    """

    @jax.jit
    def kernel(given: list[Array]) -> tuple[Sequence[Array], list[Array], Array]:
        entries = [lax.slice(array, [0] * array.ndim, [1] * array.ndim) for array in given]
        remaining = iter(given)
        inputs = [next(remaining) if a.size else jnp.zeros(a.shape, a.dtype) for a in arguments]
        return jaxpr_as_fun(program)(*inputs), entries, lax.iota(jnp.int32, 1)

    results, _, tag = kernel(lax.optimization_barrier([a for a in arguments if a.size]))
    set_xla_metadata(tag, xla_cpu_small_call=True, inlineable=False)  # It marks what made the tag.
    return cast(Sequence[Array], results)
