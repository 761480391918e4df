"""`jit` for entry points, also those that take a user's functions and arguments.

Passing those as static arguments would keep them, and all that they close over, alive for good,
and would miss changes to an object's attributes. So each gets its own `jit`, which ends with it.
"""

import contextlib
import enum
import itertools
import operator
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxshadow._numerics.algebra import full_precision
from jaxshadow._numerics.record import Record
from jaxshadow._numerics.snapshot import reference, snapshot, strong_reference

Result = TypeVar("Result")

# A program that is known by values alone has no object to end with.
_MOST_PROGRAMS = 1024

# If this module is imported inside a trace, calls only stop looking eager after that.
_UNTRACED = get_opaque_trace_state()


def seems_eager() -> bool:
    """Whether no transformation is tracing. It may only affect the speed."""
    return bool(get_opaque_trace_state() == _UNTRACED)


class Compiled:
    """`jax.jit(function)`, even under `jax.disable_jit`.

    Op by op a search is very slow, and `jax.debug_nans` stops at each NaN that it makes and drops.
    """

    def __init__(self, function: Callable[..., Any], *static: str) -> None:
        self.jitted = jax.jit(function, static_argnames=static)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self.jitted(*arguments, **keywords)
        with jax.disable_jit(False):
            return self.jitted(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.jitted, name)


def compiled(*static: str) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """The decorator for an entry point's program, given the names of its static arguments."""
    return lambda function: Compiled(function, *static)


class _Traced(enum.IntEnum):
    """How much is traced. Each is tried if the function cannot work with the one before."""

    NUMBERS = 0
    NO_INTEGERS = 1
    """Python integers are static, so they can be shapes."""
    NO_OWNERS = 2
    """So is the whole object that a method is bound to."""


class _Partial(Record):
    """A method or a `jax.tree_util.Partial`, with the function as a leaf."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*self.args, *args, **self.keywords, **keywords)


class _Program:
    """The compiled forms of `run` for one set of static leaves, which it refers to weakly."""

    def __init__(self, key: Any, fixed: list[Any]) -> None:
        run, structure, is_traced, identities, static = key
        self.state = state = snapshot(fixed)
        self.is_refused = False
        """Whether it failed to trace, where a program that traces less did not."""

        def forget(_: Any, programs: dict[Any, _Program] = _programs) -> None:
            programs.pop(key, None)

        references = [
            strong_reference(leaf) if by_value else reference(leaf, forget)
            for leaf, (by_value, _) in zip(fixed, identities, strict=True)
        ]

        def traced(numbers: list[Any], *arguments: Any) -> Any:
            held = [get() for get in references]
            sources = iter(held), iter(numbers)
            tree = structure.unflatten([next(sources[flag]) for flag in is_traced])
            try:
                with full_precision():
                    return run(tree, *arguments, **dict(static))
            finally:
                # What tracing itself changes, such as a cached property, is no reason to repeat it.
                state[:] = snapshot(held)

        traced.__name__ = run.__name__
        self.jitted = Compiled(traced)


_programs: dict[Any, _Program] = {}


def call_jitted(run: Callable[..., Result], tree: Any, *arguments: Any, **static: Any) -> Result:
    """`run(tree, *arguments, **static)` under `jit`, with every product at full precision.

    `tree` is any pytree. Its numbers are traced where `run` allows that, and the rest is static.
    """
    failures: list[tuple[_Program, Exception]] = []
    for program, numbers in _attempts(run, tree, tuple(static.items())):
        if program.is_refused:
            continue
        try:
            result = program.jitted(numbers, *arguments)
        except (TypeError, ValueError, IndexError) as error:
            failures.append((program, error))
            continue
        while failures:
            failures.pop()[0].is_refused = True
        return result
    raise failures[-1][1]


def _attempts(run: Callable[..., Any], tree: Any, static: Any) -> Iterator[tuple[_Program, Any]]:
    """Each distinct way to split the tree, as a program and the numbers to call it with."""
    last = None
    for level in _Traced:
        leaves, structure = _flatten(tree, level)
        is_traced = tuple(_is_traced(leaf, level) for leaf in leaves)
        if (structure, is_traced) == last:
            continue
        last = structure, is_traced
        fixed = [leaf for leaf, flag in zip(leaves, is_traced, strict=True) if not flag]
        key = run, structure, is_traced, tuple(map(_identify, fixed)), static
        program = _programs.pop(key, None)
        if program is None or program.state != snapshot(fixed):
            program = _Program(key, fixed)
        _programs[key] = program
        if len(_programs) > _MOST_PROGRAMS:
            _programs.pop(next(iter(_programs)), None)
        yield program, list(itertools.compress(leaves, is_traced))


def _flatten(tree: Any, level: _Traced) -> tuple[list[Any], Any]:
    """Flatten so that no method hides its object's numbers, and no `Partial` its function."""

    def expand(node: Any) -> Any:
        if isinstance(node, jax.tree_util.Partial):
            return _Partial(node.func, node.args, node.keywords)
        if isinstance(node, types.MethodType) and level < _Traced.NO_OWNERS:
            is_pytree = jax.tree_util.is_tree_node(type(node.__self__))
            return _Partial(node.__func__, (node.__self__,), {}) if is_pytree else node
        return node

    structure: Any
    leaves, structure = jax.tree.flatten(tree, lambda node: type(node) is jax.tree_util.Partial)
    expanded = list(map(expand, leaves))
    if all(map(operator.is_, expanded, leaves)):
        return leaves, structure
    return _flatten(structure.unflatten(expanded), level)


def _is_traced(leaf: Any, level: _Traced) -> bool:
    if isinstance(leaf, int | np.integer):
        return level == _Traced.NUMBERS and not isinstance(leaf, bool)
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, Array | float)


def _identify(leaf: Any) -> tuple[bool, Any]:
    """Whether a static leaf is known by its value, and what it is known by."""
    if isinstance(leaf, types.MethodType):
        return False, (id(leaf.__func__), id(leaf.__self__))
    if type(leaf).__hash__ is not object.__hash__:
        with contextlib.suppress(TypeError):
            hash(leaf)
            return True, (type(leaf), leaf)
    return False, id(leaf)
