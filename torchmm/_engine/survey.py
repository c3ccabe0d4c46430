"""Finding the units of a closure's variables, which no secant reveals: a stiff variable hides all the others.

A survey nudges every variable by a tiny share of its own unit, and sees how far each entry of the gradient moves. That
gives better units, and a few rounds equilibrate the Hessian, however unlike the variables were.
"""

import math

import torch
from torch import Tensor

from .._scalars import on_host
from .._vectors import normal_probes
from ..directions import Direction, Newton, TruncatedNewton
from .closure import Closure
from .differences import change
from .point import Outside, Point

PROBES = 4  # in a round; up to twice as many variables are nudged one by one instead
ROUNDS = 8  # each at least halves the logarithm of the error
SETTLED = math.log(30)  # so few probes can be out by this factor in a curvature, and it matters little
NOISE = math.log(2)
UNLIKE = 1e4
DENSE = 40  # variables up to which the whole Hessian costs no more than a rough solve


def auditor(size: int, age: int) -> Direction:
    """The direction whose step has to gain nothing before a verdict stands. Its cost follows that of the run."""
    return Newton() if size <= DENSE else TruncatedNewton(min(max(age // 2, 20), 100))


def has_unlike_sizes(start: Tensor) -> bool:
    """Whether a few variables plainly have units of their own, so that a first step in common units may ruin one."""
    sizes = [abs(value) for value in start.tolist() if value] if len(start) <= DENSE else []
    return bool(sizes) and max(sizes) > UNLIKE * min(sizes)


def surveyed(closure: Closure, point: Point) -> Outside:
    """The closure with the units that it turns out to have; the same object if the known ones will do."""
    outside, limits = point.outside, torch.finfo(point.x.dtype)
    assert outside is not None
    units = torch.ones_like(point.x) if outside.units is None else outside.units
    # Curvatures are held as logarithms, since they may span more than the dtype can.
    known = found = math.log(max(outside.curvature, limits.tiny)) - 2 * units.log()
    energy = abs(float(point.scores.value))
    for _ in range(ROUNDS):
        reach = torch.maximum(point.x.abs(), (0.5 * (math.log(max(energy, limits.tiny)) - found)).exp())
        before, found = found, _measured(closure, point, limits.eps**0.5 * reach, found)
        energy = abs(float(point.scores.value)) + float(on_host((found + 2 * point.x.abs().log()).exp().mean()))
        if _deviation(found, before).abs().max() < SETTLED:
            break
    deviation = _deviation(found, known)
    if deviation.abs().max() < SETTLED:
        return outside
    found = found - deviation.clamp(-NOISE, NOISE)
    span = 0.45 * math.log(limits.max)
    middle = float(found.median())
    return outside._replace(
        curvature=min(math.exp(middle), limits.max / 16), units=(0.5 * (middle - found)).clamp(-span, span).exp()
    )


def units_of(diagonal: Tensor) -> Tensor | None:
    """None unless every variable has some curvature."""
    logarithms = diagonal.log()
    return (0.5 * (logarithms.median() - logarithms)).exp() if logarithms.isfinite().all() else None


def is_far_stiffer(outside: Outside, point: Point) -> bool:
    """Whether a survey has found many variables to be far stiffer, beside the rest, than the point's units say."""
    assert point.outside is not None
    if outside.units is None or point.outside.units is None:
        return False
    return bool((_deviation(point.outside.units.log(), outside.units.log()) > SETTLED).float().mean() > 0.01)


def _deviation(found: Tensor, known: Tensor) -> Tensor:
    """What a common factor does not explain."""
    return found - known - (found - known).median()


def _measured(closure: Closure, point: Point, nudge: Tensor, known: Tensor) -> Tensor:
    """The logarithm of each variable's curvature, or what was `known` if the probes cannot tell."""
    assert point.outside is not None
    objective, x, size = closure.objective, point.x, len(point.x)
    if size <= 2 * PROBES:
        probes = torch.eye(size, dtype=x.dtype, device=x.device)
    else:
        # Signs, of lengths unequal enough that two like entries of a row do not cancel.
        normal = normal_probes(PROBES, size, x)
        probes = normal.sign() * (0.5 + normal.abs().clamp(max=1))
    response, moved = torch.zeros_like(x), torch.zeros_like(x)
    for probe in probes * nudge:
        ahead, back = objective.box.project(x, probe), objective.box.project(x, -probe)
        probe = torch.where(ahead.abs() >= back.abs(), ahead, back)
        if probe.any():
            response = torch.hypot(response, change(closure, point, probe, objective.project(probe), 1.0))
            moved = torch.hypot(moved, probe)
    # A change that is lost in the gradient's rounding shows only that the curvature is below that.
    found = torch.maximum(response, 4 * torch.finfo(x.dtype).eps * point.outside.gradient.abs()).log() - moved.log()
    return torch.where(found.isfinite(), found, known)
