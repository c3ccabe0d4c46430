"""The settings that both imaging calls take, checked before any long work."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._checks import one_of, positive_number, whole_number
from .._progress import COMPILING
from ..optimizer import MM
from ..solve import minimize
from ..terms import Term
from ._canvas import Store
from ._memory import Budget
from .choice._priors import PRIORS

_NOT_OPTIONS = {"x0", "params", "terms", "batch_dims", "options"}


@dataclass
class Request:
    """What the user asked for. None stands for "auto" in `weight`, `eps` and `gain`."""

    prior: str | Term | None
    weight: float | None
    eps: float | None
    noise: str
    gain: float | None
    seed: int
    bounds: tuple[float | None, float | None]
    callback: Callable[[Tensor, Any], Any] | None
    progress: bool | str
    options: dict[str, Any]
    calibrate: bool
    budget: Budget = field(default_factory=Budget)
    store: Store | None = None  # the commands' own


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def read_request(
    prior: Any,
    weight: Any,
    eps: Any,
    noise: Any,
    gain: Any,
    seed: Any,
    options: dict,
    calibrate: Any = "auto",
    memory: Any = None,
) -> Request:
    if not (is_auto(calibrate) or calibrate is None or isinstance(calibrate, bool)):
        raise ValueError(f"calibrate must be 'auto' or False, not {calibrate!r}")
    weight = _number_or_auto(weight, "weight", zero_allowed=True)
    eps, gain = _number_or_auto(eps, "eps"), _number_or_auto(gain, "gain")
    if prior is None or isinstance(prior, Term):
        if weight or eps:
            reason = "there is no prior" if prior is None else "a prior given as a term brings its own"
            raise ValueError(f"{'weight' if weight else 'eps'} was given, but {reason}")
        weight = None
    elif one_of(prior, "prior", ("auto", *PRIORS)) == "auto" and (weight is not None or eps is not None):
        prior = "tv"  # the number would mean something else to each prior
    options = dict(options)
    bounds, callback = _bounds(options.pop("bounds", (0, None))), options.pop("callback", None)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (x, status), not {type(callback).__name__}")
    if isinstance(prior, str) and prior in ("rdp", "entropy") and (bounds[0] is None or bounds[0] < 0):
        raise ValueError(f"bounds must keep the image from going negative, since the prior is {prior!r}")
    progress, store = options.pop("progress", False), options.pop("_store", None)
    _check_options(options)
    COMPILING.is_wanted = bool(progress)  # the first projection comes before any bar
    noise, seed = one_of(noise, "noise", ("auto", "poisson", "gaussian")), whole_number(seed, "seed", 0)
    return Request(
        prior,
        weight,
        eps,
        noise,
        gain,
        seed,
        bounds,
        callback,
        progress,
        options,
        bool(calibrate),
        Budget.of(memory),
        store,
    )


def _number_or_auto(value: Any, name: str, zero_allowed: bool = False) -> float | None:
    return None if value is None or is_auto(value) else positive_number(value, name, zero_allowed=zero_allowed)


def _bounds(bounds: Any) -> tuple[float | None, float | None]:
    try:
        lower, upper = (None if end is None else float(end) for end in ((None, None) if bounds is None else bounds))
    except (TypeError, ValueError, RuntimeError):
        raise ValueError("bounds must be (lower, upper), each a number or None") from None
    if not (-math.inf if lower is None else lower) < (math.inf if upper is None else upper):
        raise ValueError(f"bounds must have lower < upper, not ({lower}, {upper})")
    return lower, upper


def _check_options(options: dict[str, Any]) -> None:
    """Let the optimizer refuse a bad option now, and not after the search."""
    of_optimizer = inspect.signature(MM).parameters.keys() - _NOT_OPTIONS
    known = of_optimizer | (inspect.signature(minimize).parameters.keys() - _NOT_OPTIONS)
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"{unknown[0]} is not an argument of this call, nor an option of minimize that it takes")
    own = {name: options[name] for name in of_optimizer & options.keys() if options[name] is not None}
    MM([torch.zeros(1, requires_grad=True)], **own)
