"""Names that have moved. A pickle names the module that its class was in when it was written."""

import importlib
import sys
from types import ModuleType
from typing import Any

# For each module of an earlier release, the names that users can pickle and their homes now.
_MOVED = {
    "mor_fit.sampling": {},
    "mor_fit.sampling.descriptor": {"Descriptor": "mor_fit.sources.descriptor.Descriptor"},
    "mor_fit.rational.barycentric": {
        "GeneralBarycentric": "mor_fit.rational.GeneralBarycentric",
        "MatrixBarycentric": "mor_fit.rational.MatrixBarycentric",
        "ScalarBarycentric": "mor_fit.rational.ScalarBarycentric",
    },
    "mor_fit.rational.barycentric_fitting": {"barycentric_fit": "mor_fit.rational.barycentric_fit"},
    "mor_fit.rational.common_poles": {"CommonPoles": "mor_fit.rational._common_poles.CommonPoles"},
    "mor_fit.rational.fit": {"RationalFit": "mor_fit.rational.RationalFit"},
    "mor_fit.rational.krylov_fitting": {"rkfit": "mor_fit.rational.rkfit"},
    "mor_fit.rational.loewner_framework": {
        "StateSpaceFit": "mor_fit.rational._loewner.StateSpaceFit",
        "loewner": "mor_fit.rational.loewner",
    },
    "mor_fit.rational.matrix_weight_aaa": {"block_aaa": "mor_fit.rational.block_aaa"},
    "mor_fit.rational.pole_basis": {
        "PoleBasis": "mor_fit.rational._common_poles.PoleBasis",
        "Section": "mor_fit.rational._common_poles.Section",
    },
    "mor_fit.rational.scalar_weight_aaa": {
        "aaa": "mor_fit.rational.aaa",
        "set_valued_aaa": "mor_fit.rational.set_valued_aaa",
        "surrogate_aaa": "mor_fit.rational.surrogate_aaa",
    },
    "mor_fit.rational.state_space": {
        "Realization": "mor_fit.lti.state_space.Realization",
        "Resolvent": "mor_fit.lti.state_space.Resolvent",
        "_Blocks": "mor_fit.lti.state_space._Blocks",
    },
    "mor_fit.rational.vector_fitting": {"vector_fit": "mor_fit.rational.vector_fit"},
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
