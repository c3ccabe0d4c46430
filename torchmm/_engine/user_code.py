"""An operator or a term that runs a user's code may not be linear, and may change with whatever that code reads."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._scalars import everywhere
from .._vectors import normal_probes
from ..operators import LinearMap, Operator
from ..operators._foreign import ArrayOperator, Physics
from ..terms._binding import Binding
from ..terms._custom import CustomBinding
from ..terms._formulas import Local
from .fingerprint import Fingerprint, fingerprint
from .objective import Images, Objective, Place

DRIFT = 1e3  # ulps by which a carried image may be out
GROSS = 0.02  # a difference between two images that not even half precision explains


class Start(NamedTuple):
    """The terms where a step begins."""

    place: Place
    fresh: Images
    parts: list[Local]


class UserCode:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.parts = {n: parts for n, (_, binding) in enumerate(objective.bindings) if (parts := [*_by_users(binding)])}
        self._noted: dict[int, Fingerprint | None] = {}

    def note(self) -> None:
        """Call it after the optimizer's own products, which may write to what the code reaches."""
        for number, parts in self.parts.items():
            if self._noted.get(number, True):  # what was once too much to look at is not tried again
                self._noted[number] = fingerprint(parts, self.objective.space.params)

    def has_changed(self, number: int, start: Start) -> bool:
        """Whether the term is no longer what it was at this start. Only a suspect costs a product."""
        objective, noted, (place, fresh, parts) = self.objective, self._noted.get(number), start
        is_taken = number >= objective.first_taken
        # Code that Python cannot see into is a suspect only in a closure, which has always run it anew.
        if number not in self.parts or (noted is None and not is_taken):
            return False
        if noted is not None and noted.matches(fingerprint(self.parts[number], objective.space.params)):
            return False
        (index, binding), image, anchor = objective.bindings[number], place.images[number], fresh[number]
        x = objective.space.block(place.x, index)
        if is_taken:
            with torch.enable_grad():
                u = binding.term._image(x.view(binding.shape))
                if binding.term.value(u).requires_grad:
                    return True
        if image is not None and anchor is not None:
            new = u.flatten() if is_taken else binding.project(x)
            if not agree(new, image, anchor, DRIFT * objective.space.limits.eps):
                return True
        is_custom = isinstance(binding, CustomBinding) and binding.share.whole
        return is_custom and not everywhere(
            binding.evaluate(x if image is None else image).value == parts[number].value
        )

    def require_origin(self) -> None:
        """Raise if an operator does not map zero to zero."""
        for number, parts in self.parts.items():
            for part in parts:
                if isinstance(part, Operator) and part._input_shape is not None and "origin" not in part._cache:
                    binding = self.objective.bindings[number][1]
                    if (part._matvec(binding.like.new_zeros(part.input_shape)).abs() > 0).any():
                        raise ValueError(
                            f"the operator of {binding.name} is not linear: its {part._get_name()} does not map zero "
                            "to zero. Give a constant to the term, as in Poisson(counts, A, background), and compute "
                            "any other model in the closure, as in Poisson(counts)(model(x))"
                        )
                    part._cache["origin"] = True

    def require_additive(self, number: int, place: Place) -> None:
        """A closure is right for any model, so before its term is taken over the operator is put to a test."""
        operators = [part for part in self.parts.get(number, ()) if isinstance(part, Operator)]
        if any("additive" not in part._cache for part in operators):
            if not self._is_additive(number, place, place.images, DRIFT * torch.finfo(torch.float32).eps):
                raise ValueError(f"the operator of {self.objective.bindings[number][1].name} is not linear")
            for part in operators:
                part._cache["additive"] = True

    def are_linear(self, place: Place, fresh: Images) -> bool:
        """Before a verdict. It warns of an operator that is not."""
        numbers = [n for n, parts in self.parts.items() if any(isinstance(part, Operator) for part in parts)]
        faulty = [number for number in numbers if not self._is_additive(number, place, fresh, GROSS)]
        self._warn(faulty)
        return not faulty

    def check_refresh(self, new: Images, carried: Images, fresh: Images) -> None:
        for number in self.parts:
            product, image, anchor = new[number], carried[number], fresh[number]
            if not (product is None or image is None or anchor is None or agree(product, image, anchor, GROSS)):
                self._warn([number])

    def _is_additive(self, number: int, place: Place, fresh: Images, tolerance: float) -> bool:
        """Whether the image is the sum of the products with two parts of x, one of them random."""
        (index, binding), image, anchor = self.objective.bindings[number], place.images[number], fresh[number]
        if image is None or anchor is None:
            return True
        x = self.objective.space.block(place.x, index)
        size = x.abs().amax(-1, keepdim=True)
        probe = normal_probes(1, x.shape[-1], x)[0] * torch.where(size > 0, size, 1)
        first, second = binding.project(probe), binding.project(x - probe)
        return agree(first + second, image, first.abs() + anchor.abs(), tolerance)

    def _warn(self, numbers: list[int]) -> None:
        for number in numbers:
            warnings.warn(
                f"the operator of {self.objective.bindings[number][1].name} is not linear, or has changed unseen: "
                "its product with a sum is not the sum of its products. Compute a model that is not linear in the "
                "closure, as in Poisson(counts)(model(x)), and call reset() after a change",
                RuntimeWarning,
                stacklevel=2,
            )


def agree(new: Tensor, carried: Tensor, anchor: Tensor, tolerance: float) -> bool:
    """Whether a product is the image that was carried along from `anchor`, relatively to the size of those."""
    allowed = tolerance * torch.maximum(carried.abs().amax(-1), anchor.abs().amax(-1))
    return bool(((new - carried).abs().amax(-1) <= allowed).all())


def _by_users(binding: Binding) -> Iterator[object]:
    for part in binding.term.modules():
        is_wrapper = isinstance(part, LinearMap | ArrayOperator | Physics)
        runs = isinstance(part, Operator) or (part is binding.term and isinstance(binding, CustomBinding))
        if is_wrapper or (runs and not type(part).__module__.startswith("torchmm.")):
            yield part
