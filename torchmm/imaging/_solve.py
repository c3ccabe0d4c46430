"""The stage `solve`: each rank takes a run of the blocks that are left, and sends what it finds to the output."""

from dataclasses import replace

from .._memory import give_back
from ..solve import Result, minimize
from ..terms import Term
from ._fit import check_fit
from ._head_start import start_for
from ._minimizing import Stopped, converge
from ._model import Model
from ._output import Output, Solved
from ._plan import Plan
from ._problem import Problem
from ._request import Request
from ._result import outcome
from .adaptive import restore


def solve(model: Model, plan: Plan, output: Output) -> None:
    ranks = output.ranks
    left = ranks.exchange([] if plan.is_stopped else output.missing())[0]
    # Neighbours are read together. The first rank is never idle.
    first, stop = (-(-rank * len(left) // ranks.size) for rank in (ranks.rank, ranks.rank + 1))
    _solve_blocks(model, plan, output, left[first:stop])
    ranks.exchange(None)
    if ranks.rank == 0 and not plan.is_stopped and not output.is_stopped:
        _solve_blocks(model, plan, output, output.damaged())


def _solve_blocks(model: Model, plan: Plan, output: Output, numbers: list[int]) -> None:
    for place, number in enumerate(numbers, 1):
        if len(plan.partition.blocks) > 1:
            give_back()
        label = "solving" + f" block {place} of {len(numbers)}" * (len(numbers) > 1)
        solved = _solve_block(model, plan, output, number, label)
        output.send(solved)
        if solved.is_stopped:
            output.ranks.stop.set()
            return
        del solved


def _solve_block(model: Model, plan: Plan, output: Output, number: int, label: str) -> Solved:
    block, solved = plan.partition.blocks[number], Solved(number)
    group, choice, tile = model.groups[block.group], plan.choices[block.group], output.tiles[block.tile]
    if group.is_copied:
        return Solved(number, [model.unsolved(block.rows, tile)])
    request = output.watched(group.request)
    term, joint = choice.regularization.terms(request)
    try:
        model.prepare(block.rows)
        for problem in model.problems(block.rows, tile):
            assert problem.finish is not None and choice.noise is not None
            if strength := choice.regularization.adaptive_strength:
                result = restore(problem, choice.noise, strength, request, label)
            elif joint and term is not None:
                result = _solve_with_neighbours(problem, joint, term, request, label)
            else:
                terms, start = ([], problem.start) if term is None else ([term], start_for(problem))
                result = converge(problem, terms, start, request, label)
                del start
            is_cut_short = result.reason == "max_iter" and "max_iter" in request.options
            solved.fits.append(check_fit(problem, result.x, choice.noise, is_cut_short))
            solved.solutions.append(problem.finish(problem, result.x))
            solved.results.append(replace(result, x=model.like))  # lets go of the padded image
            if solved.is_stopped:
                break
    except Stopped as stop:
        solved.results.append(stop.outcome(model.like))
    return solved


def _solve_with_neighbours(part: Problem, joint: list[Term], alone: Term, request: Request, label: str) -> Result:
    """Each slice's loss is that of the slice alone."""
    assert part.stack is not None
    results = part.stack.solve(part, lambda block: converge(block, joint, block.start, request, label))
    x = results[-1].x
    loss = minimize(x, [part.likelihood(), alone], bounds=request.bounds, batch_dims=1, max_iter=0).loss
    return replace(Result(x, **outcome(results, x)), loss=loss)
