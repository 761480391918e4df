"""How `jax.export` stores the structure of a record: as JSON, so that loading runs no code."""

import contextlib
import json
from typing import Any, TypeVar

import jax

Kind = TypeVar("Kind", bound=type)

_TYPES: dict[str, Any] = {}


def storable(kind: Kind) -> Kind:
    """Let instances be static fields. The class's `arguments()` are those of its constructor."""
    _TYPES[kind.__name__] = kind
    return kind


def register(kind: Kind) -> Kind:
    """Register a record or a named tuple, under a name that does not depend on our file layout."""
    package = kind.__module__.partition(".")[0]
    name = f"{package if package == 'jaxshadow' else kind.__module__}.{kind.__qualname__}"
    # A class that is defined again, as in a notebook, finds its name taken.
    for unique in (name, f"{name}.{id(kind)}"):
        with contextlib.suppress(ValueError):
            if issubclass(kind, tuple):
                jax.export.register_namedtuple_serialization(kind, serialized_name=unique)
            else:
                jax.export.register_pytree_node_serialization(
                    kind,
                    serialized_name=unique,
                    serialize_auxdata=lambda fields: json.dumps(_encode(fields, kind)).encode(),
                    deserialize_auxdata=lambda data: _decode(json.loads(data)),
                )
            break
    return kind


def _encode(value: Any, owner: type) -> Any:
    if isinstance(value, int | float | str | None):
        return value
    if isinstance(value, tuple):
        return [_encode(part, owner) for part in value]
    if _TYPES.get(type(value).__name__) is type(value):
        return {"type": type(value).__name__, "arguments": value.arguments()}
    raise TypeError(
        f"A {owner.__name__} cannot be serialized, because its structure holds a "
        f"{type(value).__name__}. Build it inside the exported function, from arrays."
    )


def _decode(data: Any) -> Any:
    if isinstance(data, dict):
        return _TYPES[data["type"]](*data["arguments"])
    return tuple(map(_decode, data)) if isinstance(data, list) else data
