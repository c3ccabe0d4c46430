"""Settle what the user left automatic: the prior, its weight and scale, and whether slices support each other."""

from dataclasses import dataclass, field

from torch import Tensor

from .. import _backends
from ..terms import Term
from ..terms.experts._field import NUMBERS_PER_SAMPLE, slab_size
from ._head_start import head_start
from ._job import Job
from ._memory import ARRAYS_IN_A_SOLVE
from ._problem import Problem
from ._request import Request, is_auto
from ._solving import trial
from .choice._noise import Noise
from .choice._priors import Priors
from .choice._search import Search
from .choice._support import SUPPORTED, Support

_STEPS = 10  # in a trial, which starts from the best one so far

_CAUTIOUS = (
    "The data hold more than blur and independent noise (compression, resampling or a wrong PSF?), "
    "so the weight is a cautious one."
)
_NO_ROOM = "The learned prior does not fit in the memory that is left, so the Hessian stood in for it."
_SUPPORTED = "Neighbouring slices are alike, so they support each other."


@dataclass
class Settings:
    prior: str | Term | None
    weight: float | None
    eps: float | None = None
    term: Term | None = None
    joint: list[Term] = field(default_factory=list)  # in its place, where adjacent slices are solved as one problem


def start_for(job: Job, problem: Problem) -> Tensor:
    return problem.start if job.psf is None else head_start(problem)


def choose(job: Job, sample: Problem, noise: Noise, request: Request) -> Settings:
    prior, weight = request.prior, request.weight
    if not isinstance(prior, str):
        return Settings(prior, weight, term=prior)
    priors = Priors.for_problem(sample, job.psf is None, request.eps)

    def attempt(problem: Problem, terms: list[Term], start: Tensor, name: str, weight: float, steps: int) -> Tensor:
        return trial(request, problem, terms, start, name, weight, "trying", steps)

    def attempt_alone(problem: Problem, priors: Priors, name: str, weight: float, start: Tensor | None) -> Tensor:
        start, steps = (start_for(job, problem), _STEPS * 3 // 2) if start is None else (start, _STEPS)
        return attempt(problem, [priors.term(name, weight)], start, name, weight, steps)

    weights = {prior: weight or 0.0}
    if weight is None:
        search = Search(sample, noise, priors, request.seed, attempt_alone)
        weights = search.choose(_candidates(job, sample, request) if is_auto(prior) else [prior])
        job.notes += [] if search.trusts_noise else [_CAUTIOUS]
        del search
    prior, joint = next(iter(weights)), list[Term]()
    name = next((name for name in weights if name in SUPPORTED and weights[name]), None)
    if name is not None and sample.stack is not None and (slab := sample.stack.sample()) is not None:
        support = Support(slab, noise, priors, attempt)
        best = support.best(name, weights[name])
        if best.strength and (name == prior or best.misfits.sum() < support.best(prior, weights[prior]).misfits.sum()):
            prior, joint = name, priors.across_slices(name, weights[name], best.strength)
            job.notes.append(_SUPPORTED)
    weight = weights[prior]
    return Settings(prior, weight, priors.eps(prior), priors.term(prior, weight) if weight else None, joint)


def _candidates(job: Job, sample: Problem, request: Request) -> list[str]:
    """The favourite first."""
    lower = request.bounds[0]
    smooth = "rdp" if lower is not None and lower >= 0 else "roughness"
    if sum(n > 1 for n in sample.start.shape[sample.batch_dims :]) < 2:  # nothing was learned about signals
        return [smooth, "tv", "hessian"]
    if not _has_room_to_learn(sample.start, request):
        job.notes.append(_NO_ROOM)
        return ["hessian", "tv", smooth]
    return ["learned", "tv", "hessian", smooth]


def _has_room_to_learn(x: Tensor, request: Request) -> bool:
    """Jobs are cut to leave room for its arrays. That cannot help once even the sample is too large."""
    workspace = 0 if _backends.compiles(x, x.numel()) else NUMBERS_PER_SAMPLE  # machine code needs none
    need = ARRAYS_IN_A_SOLVE * x.numel() + workspace * min(x.numel(), slab_size(x.numel(), x.device))
    return need * x.itemsize <= request.budget.room(x.device)
