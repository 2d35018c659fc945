"""Classes that have moved. A pickle names the module that its class was in when it was written."""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each module of an earlier release, its classes that users can pickle and their homes now.
_MOVED = {
    "mor_fit.sampling": {},
    "mor_fit.sampling.descriptor": {"Descriptor": "mor_fit.sources.descriptor.Descriptor"},
}


class _OldModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, name = _MOVED[self.__name__][name].rpartition(".")
        return getattr(importlib.import_module(module), name)


def register() -> None:
    """Let the old names be imported. The new modules are loaded only when a pickle needs them."""
    for name in _MOVED:
        sys.modules.setdefault(name, _OldModule(name))
