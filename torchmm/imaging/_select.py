"""The stage `select`: measure the noise, and settle what the user left automatic, on a sample of each group."""

from ._fit import too_dark
from ._minimizing import Stopped
from ._model import Group, Model
from ._noise import measure_noise
from ._plan import Choice
from .choice import Regularization, choose


def select(model: Model, room: int) -> tuple[list[Choice], Stopped | None]:
    """With the trial that the user's callback ended, if it did. A solve may take `room` bytes."""
    choices, stop = list[Choice](), None
    for group in model.groups:
        if stop is None and not group.is_copied and group.request.filter is None:
            choice, stop = _select(model, group, room)
        else:
            choice = Choice(Regularization.as_asked(group.request))
        choices.append(choice)
    return choices, stop


def _select(model: Model, group: Group, room: int) -> tuple[Choice, Stopped | None]:
    request, noise, notes = group.request, None, list[str]()
    try:
        sample = model.sample(group)
        noise, note = measure_noise(sample, request.gain)
        warnings = too_dark(sample, noise, request.bounds[0])
        notes += warnings
        regularization = choose(sample, noise, request, room, notes)
    except Stopped as stop:
        return Choice(Regularization.of_trial(stop, request), noise), stop
    return Choice(regularization, noise, (*notes, *[note] * bool(note)), tuple(warnings)), None
