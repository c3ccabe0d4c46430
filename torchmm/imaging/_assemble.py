"""The stage `assemble`: fill in what an interrupted job did not reach, and gather how each group's blocks ended."""

from collections import Counter

from ..terms import Term
from ._fit import Fit
from ._minimizing import Stopped
from ._model import Model
from ._output import Output
from ._plan import Plan
from ._result import ImagingResult, outcome


def assemble(model: Model, plan: Plan, output: Output, stop: Stopped | None) -> tuple[list[ImagingResult], list[Fit]]:
    """A result and a fit for each group. `stop` is the trial at which the choice of settings was interrupted."""
    is_stopped = stop is not None or output.is_stopped
    if is_stopped and output.can_stand_in:
        _stand_in(model, plan, output, stop)
    results, fits = list[ImagingResult](), list[Fit]()
    for number, (group, choice) in enumerate(zip(model.groups, plan.choices, strict=True)):
        blocks = [
            each for _, each in sorted(output.solved.items()) if plan.partition.blocks[each.block].group == number
        ]
        ended = [result for block in blocks for result in block.results]
        ended += [stop.outcome(model.like)] if stop is not None and number == 0 else []
        fits.append(Fit.pooled([] if is_stopped else [fit for block in blocks for fit in block.fits]))
        request, chosen = group.request, choice.regularization
        results.append(
            ImagingResult(
                x=model.like,
                prediction=model.like,
                prior=request.prior if isinstance(request.prior, Term) else chosen.prior,
                weight=chosen.weight,
                eps=chosen.eps,
                noise=model.noise,
                gain=float(choice.noise.gain if choice.noise else request.gain or 1.0),
                center=None,
                notes=[*group.notes, *choice.notes],
                calibration=dict(sum((block.counts for block in blocks), Counter[str]())),
                misfit=fits[-1].misfit,
                warnings=[*group.warnings, *choice.warnings],
                **outcome(ended, model.like),
            )
        )
    return results, fits


def _stand_in(model: Model, plan: Plan, output: Output, stop: Stopped | None) -> None:
    """What can be had at once: the data, the start of the first problem, and the trial where its sample lies."""
    blocks = plan.partition.blocks
    if stop is not None and blocks and not model.groups[blocks[0].group].is_copied and 0 not in output.solved:
        problem = next(model.problems(blocks[0].rows, output.tiles[blocks[0].tile]))
        assert problem.finish is not None
        output.put(problem.finish(problem, problem.start), blocks[0].tile)
    for row, tile in output.unwritten():
        output.put(model.unsolved([row], output.tiles[tile]), tile)
    if stop is not None and stop.problem.finish is not None:
        output.paste(stop.problem.finish(stop.problem, stop.result.x))
