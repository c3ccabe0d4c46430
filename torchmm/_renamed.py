"""A pickle names each class by its module, so modules that have moved still answer to their old names."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

NEW_HOMES = {
    "torchmm.directions._quasi_newton": "torchmm.directions",
    "torchmm.imaging._memory": "torchmm._memory",
    "torchmm.operators._convolution": "torchmm.operators.convolution._convolution",
    "torchmm.operators._edges": "torchmm.operators.convolution._edges",
    "torchmm.operators._geometry": "torchmm.operators.projection._geometry",
    "torchmm.operators._projector": "torchmm.operators.projection._projector",
    "torchmm.operators._symmetry": "torchmm.operators.projection._symmetry",
    "torchmm.terms._smoothness": "torchmm.terms",
}


class _OldNames:
    """Finds an old name when it is first imported, and gives the module that is its new home."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in NEW_HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(NEW_HOMES[module.__name__])


sys.meta_path.append(_OldNames())
