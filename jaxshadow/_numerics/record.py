"""Immutable records that are pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax

from jaxshadow._numerics import serialization


def static(**options: Any) -> Any:
    """Declare a field that is part of a record's structure, not one of its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(field_specifiers=(static, dataclasses.field), eq_default=False)
class Record:
    """Makes each subclass an immutable dataclass and registers it as a pytree.

    A field can be assigned once, which lets `__init__` validate and convert its arguments.
    JAX rebuilds a record without calling `__init__`, so validation never meets a placeholder.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own_init, own_repr = "__init__" in vars(cls), "__repr__" in vars(cls)
        adds_fields = bool(cls.__annotations__)
        dataclasses.dataclass(cls, init=adds_fields and not own_init, repr=not own_repr, eq=False)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        children = [field.name for field in fields if field.name not in fixed]
        keys = [jax.tree_util.GetAttrKey(name) for name in children]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            leaves = [getattr(record, name) for name in children]
            return leaves, tuple(getattr(record, name) for name in fixed)

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, structure = flatten(record)
            return list(zip(keys, leaves, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], leaves: Any) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(fixed + children, [*structure, *leaves], strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        serialization.register(cls)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) or name not in getattr(self, "__dataclass_fields__", ()):
            raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable.")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(f"{type(self).__name__} is immutable.")

    def _replace(self, **changes: Any) -> Self:
        """Copy with some fields changed, without validation."""
        record = object.__new__(type(self))
        vars(record).update(vars(self), **changes)
        return record
