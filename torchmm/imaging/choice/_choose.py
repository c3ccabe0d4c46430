"""Settle what the user left automatic: the prior, its weight and scale, and whether slices support each other."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ... import _backends
from ...terms import Term
from ...terms.experts._field import NUMBERS_PER_SAMPLE, slab_size
from .. import _policy as policy
from .._head_start import start_for
from .._minimizing import Stopped, trial
from .._noise import Noise
from .._problem import Problem
from .._request import Request, is_auto
from ._priors import Priors
from ._search import Search
from ._support import SUPPORTED, Support

_STEPS = 10  # in a trial, which starts from the best one so far

_CAUTIOUS = (
    "The data hold more than blur and independent noise (compression, resampling or a wrong PSF?), "
    "so the weight is a cautious one."
)
_NO_ROOM = "The learned prior does not fit in the memory that is left, so the Hessian stood in for it."
_SUPPORTED = "Neighbouring slices are alike, so they support each other."


@dataclass(frozen=True)
class Regularization:
    """As JSON can hold it. `prior` is None if there is none, or if the user gave a term."""

    prior: str | None
    weight: float | None = None
    eps: float | None = None
    support: float = 0.0  # how firmly adjacent slices hold on to each other
    scales: dict[str, Any] | None = None  # the fields of `Priors`

    @classmethod
    def as_asked(cls, request: Request) -> "Regularization":
        """With nothing chosen."""
        return cls(
            request.prior if isinstance(request.prior, str) and not is_auto(request.prior) else None,
            request.weight,
            request.eps,
        )

    @classmethod
    def of_trial(cls, stop: Stopped, request: Request) -> "Regularization":
        if stop.tried is None:
            return cls.as_asked(request)
        return cls(*stop.tried, Priors.for_problem(stop.problem, request.eps).eps(stop.tried[0]))

    def terms(self, request: Request) -> tuple[Term | None, list[Term]]:
        """The prior; and what takes its place where adjacent slices are solved as one problem, if they are."""
        if self.prior is None or self.scales is None or not self.weight:
            return request.prior if isinstance(request.prior, Term) else None, []
        priors = Priors(**self.scales)
        joint = priors.across_slices(self.prior, self.weight, self.support) if self.support else []
        return priors.term(self.prior, self.weight), joint


def choose(sample: Problem, noise: Noise, request: Request, room: int, notes: list[str]) -> Regularization:
    """The final solves may take `room` bytes."""
    prior, weight = request.prior, request.weight
    if not isinstance(prior, str):
        return Regularization(None)
    priors = Priors.for_problem(sample, request.eps)

    def attempt(problem: Problem, terms: list[Term], start: Tensor, name: str, weight: float, steps: int) -> Tensor:
        return trial(request, problem, terms, start, f"trying {name} {weight:.2g}", steps, (name, weight))

    def attempt_alone(problem: Problem, priors: Priors, name: str, weight: float, start: Tensor | None) -> Tensor:
        start, steps = (start_for(problem), _STEPS * 3 // 2) if start is None else (start, _STEPS)
        return attempt(problem, [priors.term(name, weight)], start, name, weight, steps)

    weights = {prior: weight or 0.0}
    if weight is None:
        search = Search(sample, noise, priors, request.seed, attempt_alone)
        weights = search.choose(_candidates(sample, request, notes) if is_auto(prior) else [prior])
        notes += [] if search.trusts_noise else [_CAUTIOUS]
        del search
    prior, strength = next(iter(weights)), 0.0
    name = next((name for name in weights if name in SUPPORTED and weights[name]), None)
    if name is not None and sample.stack is not None and (slab := sample.stack.sample(room, notes)) is not None:
        support = Support(slab, noise, priors, attempt)
        best = support.best(name, weights[name])
        if best.strength and (name == prior or best.misfits.sum() < support.best(prior, weights[prior]).misfits.sum()):
            prior, strength = name, best.strength
            notes.append(_SUPPORTED)
    return Regularization(prior, weights[prior], priors.eps(prior), strength, asdict(priors))


def _candidates(sample: Problem, request: Request, notes: list[str]) -> list[str]:
    """The favourite first."""
    lower = request.bounds[0]
    smooth = "rdp" if lower is not None and lower >= 0 else "roughness"
    if sum(n > 1 for n in sample.start.shape[sample.batch_dims :]) < 2:  # nothing was learned about signals
        return [smooth, "tv", "hessian"]
    if not _has_room_to_learn(sample.start, request):
        notes.append(_NO_ROOM)
        return ["hessian", "tv", smooth]
    return ["learned", "tv", "hessian", smooth]


def _has_room_to_learn(x: Tensor, request: Request) -> bool:
    """Jobs are cut to leave room for its arrays. That cannot help once even the sample is too large."""
    workspace = 0 if _backends.compiles(x, x.numel()) else NUMBERS_PER_SAMPLE  # machine code needs none
    need = policy.ARRAYS_IN_A_SOLVE * x.numel() + workspace * min(x.numel(), slab_size(x.numel(), x.device))
    usual = policy.ARRAYS_IN_A_SOLVE * policy.IMAGE_SAMPLE * 8  # so that a small budget does not change the image
    return need * x.itemsize <= max(request.budget.most(x.device), usual)
