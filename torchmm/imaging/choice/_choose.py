"""Settle what the user left automatic: the prior, its weight and scale, and whether slices support each other."""

from dataclasses import asdict, dataclass
from typing import Any

from torch import Tensor

from ... import _backends
from ..._messages import argument, bad
from ...terms import Term
from ...terms.experts._field import NUMBERS_PER_SAMPLE, slab_size
from .. import _policy as policy
from .._head_start import start_for
from .._minimizing import Stopped, trial
from .._noise import Noise
from .._problem import Problem
from .._request import Request, is_auto
from ..adaptive import obstacle
from ._priors import Priors
from ._search import Search
from ._support import SUPPORTED, Support, are_alike

_FEWEST_PLANES = 3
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

    @property
    def adaptive_strength(self) -> float:
        """0 for any other prior."""
        return self.weight or 0.0 if self.prior == "adaptive" else 0.0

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
    hindrance = obstacle(sample, request.bounds[0])
    if prior == "adaptive" and hindrance:
        raise bad("prior", f"cannot be 'adaptive', since {hindrance}; " + argument("prior", "auto") + " picks another")
    if prior == "adaptive" or (is_auto(prior) and not hindrance and _suits(sample)):
        slab = sample.stack.sample(room, notes) if sample.stack is not None and weight != 0 else None
        notes += [_SUPPORTED] * (is_supported := slab is not None and are_alike(slab))
        return Regularization("adaptive", 1.0 if weight is None else weight, support=float(is_supported))
    prior = _stand_in(sample, request, notes) if is_auto(prior) else prior
    priors = Priors.for_problem(sample, request.eps)

    def attempt(problem: Problem, terms: list[Term], start: Tensor, name: str, weight: float, steps: int) -> Tensor:
        return trial(request, problem, terms, start, f"trying {name} {weight:.2g}", steps, (name, weight))

    def attempt_alone(problem: Problem, name: str, weight: float, start: Tensor | None) -> Tensor:
        start, steps = (start_for(problem), _STEPS * 3 // 2) if start is None else (start, _STEPS)
        return attempt(problem, [priors.term(name, weight)], start, name, weight, steps)

    if weight is None:
        search = Search(sample, noise, priors, prior, request.seed, attempt_alone)
        weight = search.guess() if request.quick else search.weight()
        notes += [] if search.trusts_noise else [_CAUTIOUS]
        del search
    support, may_join = 0.0, prior in SUPPORTED and weight
    if may_join and sample.stack is not None and (slab := sample.stack.sample(room, notes)) is not None:
        support = Support(slab, noise, priors, attempt).best(prior, weight).strength
        notes += [_SUPPORTED] * bool(support)
    return Regularization(prior, weight, priors.eps(prior), support, asdict(priors))


def _stand_in(sample: Problem, request: Request, notes: list[str]) -> str:
    """What "auto" means where it is not the adaptive prior."""
    if len(sample.spatial_axes) < 2 or _is_flat(sample):  # nothing was learned about signals
        return "tv"
    if not _has_room_to_learn(sample.start, request):
        notes.append(_NO_ROOM)
        return "hessian"
    return "learned"


def _suits(sample: Problem) -> bool:
    """The adaptive prior lets the light of too thin a stack go to the planes beyond it, which it leaves nearly free."""
    is_thin = sample.psf is not None and any(sample.data.shape[axis] < _FEWEST_PLANES for axis in sample.spatial_axes)
    return not is_thin and not _is_flat(sample)


def _is_flat(sample: Problem) -> bool:
    """Then there is no noise by which to weigh a prior."""
    values = sample.data.flatten(sample.batch_dims)
    return bool((values == values[..., :1]).all())


def _has_room_to_learn(x: Tensor, request: Request) -> bool:
    """Jobs are cut to leave room for its arrays. That cannot help once even the sample is too large."""
    workspace = 0 if _backends.compiles(x, x.numel()) else NUMBERS_PER_SAMPLE  # machine code needs none
    need = policy.ARRAYS_IN_A_SOLVE * x.numel() + workspace * min(x.numel(), slab_size(x.numel(), x.device))
    usual = policy.ARRAYS_IN_A_SOLVE * policy.IMAGE_SAMPLE * 8  # so that a small budget does not change the image
    return need * x.itemsize <= max(request.budget.most(x.device), usual)
