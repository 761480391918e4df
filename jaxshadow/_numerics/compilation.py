"""`jit` for entry points that take a user's functions and arguments.

Passing those as static arguments would keep them, and all that they close over, alive for good,
and would miss changes to an object's attributes. So each gets its own `jit`, which ends with it.
"""

import contextlib
import enum
import itertools
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxshadow._numerics.algebra import full_precision
from jaxshadow._numerics.record import Record
from jaxshadow._numerics.snapshot import reference, snapshot

Result = TypeVar("Result")

# A program that is known by values alone has no object to end with.
_MOST_PROGRAMS = 1024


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
            (lambda leaf=leaf: leaf) if by_value else reference(leaf, forget)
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
        self.jitted = jax.jit(traced)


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
        leaves, structure = jax.tree.flatten(_expand(tree, level))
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


def _expand(tree: Any, level: _Traced) -> Any:
    """The same tree, in which no function hides numbers, and no node hides a function."""

    def expand(node: Any) -> Any:
        if isinstance(node, jax.tree_util.Partial):
            return _Partial(*_expand((node.func, node.args, node.keywords), level))
        if isinstance(node, types.MethodType) and level < _Traced.NO_OWNERS:
            is_pytree = jax.tree_util.is_tree_node(type(node.__self__))
            return _Partial(node.__func__, (node.__self__,), {}) if is_pytree else node
        return node

    return jax.tree.map(expand, tree, is_leaf=lambda node: isinstance(node, jax.tree_util.Partial))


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
