"""Merged kernels: all that rests on unpublished interfaces of JAX and XLA.

They only save time. Nothing else here is imported unless `load` admits it.
"""

import os
import warnings
from types import ModuleType

import jax
import jaxlib

TESTED_VERSIONS = ("0.10.2", "0.11.0", "0.11.1", "0.11.2", "0.12.0", "0.12.0.1", "0.12.1", "0.12.2")
"""Of both jax and jaxlib. A version is added once the quick tests pass on it."""

SWITCH = "JAXSHADOW_MERGED_KERNELS"


def load() -> ModuleType | None:
    """The module `routines`, or None if searches must be plain JAX."""
    choice = os.environ.get(SWITCH) or "1"
    if choice not in ("0", "1"):
        raise ValueError(f"{SWITCH} is {choice!r}. Set it to 0 for off, or to 1 for the default.")
    if choice == "0" or not {jax.__version__, jaxlib.__version__} <= set(TESTED_VERSIONS):
        return None
    try:
        from jaxshadow._cpu import routines
    except (ImportError, AttributeError) as error:
        # A patched build can have a tested version's number.
        warnings.warn(
            f"jaxshadow runs without merged kernels, since this JAX lacks what they need: {error}. "
            f"Set {SWITCH}=0 to silence this.",
            stacklevel=2,
        )
        return None
    return routines
