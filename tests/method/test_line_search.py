"""The search against steps computed at 50 digits, and each statement that the paper proves."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import torchmm as mm
from torchmm.linesearch import Options, Sample, minimiser, parabola, sampled, search, secant_ratio
from torchmm.terms._binding import Setting

CASES = json.loads(Path(__file__).with_name("line_search_cases.json").read_text())
MAJORANTS = ["forward", "global"]
EPS, number = np.finfo(float).eps, np.float64


@pytest.fixture(autouse=True)
def scalars_divide_as_tensors_do():
    with np.errstate(all="ignore"):
        yield


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def one_step(x, terms, loss, **options):
    x = x.clone().requires_grad_()

    def closure():
        value = loss(x)
        value.backward()
        return value

    optimizer = mm.MM([x], terms, direction="steepest", preconditioner=None, **options)
    optimizer.step(closure)
    return x.detach(), optimizer


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
@pytest.mark.parametrize("majorant", MAJORANTS)
@pytest.mark.parametrize("moves", [1, 2, 3, 4])
def test_reference_steps(case, majorant, moves, device):
    barrier = mm.LogBarrier(tensor(case["delta"])[:, None], tensor(case["a"]), tensor(case["t"]), case["mu"])
    slope, curvature = case["p_slope"], case["p_curvature"]
    x, optimizer = one_step(
        tensor([0.0]),
        [barrier],
        lambda x: (slope * x + 0.5 * curvature * x * x).sum(),
        mm_iters=moves,
        majorant=majorant,
        curvature=curvature,
    )
    assert x.item() == pytest.approx(case[majorant][moves - 1], rel=1e-13)
    gradient = slope - case["mu"] * sum(t * d / a for t, d, a in zip(case["t"], case["delta"], case["a"], strict=True))
    assert optimizer.status.step_size.item() * -gradient == pytest.approx(x.item(), rel=1e-13)


@pytest.mark.parametrize("relaxation", [1.0, 0.3])
def test_one_move_with_a_lipschitz_constant_is_the_constant_step(relaxation, device):
    start = tensor([0.3, -2.0, 1.0])
    x, _ = one_step(start, [], lambda x: x.cos().sum(), mm_iters=1, curvature=4.0, relaxation=relaxation)
    torch.testing.assert_close(x, start + relaxation * start.sin() / 4)


def test_no_curvature_and_no_wall_goes_to_the_box_or_is_unbounded(device):
    x, optimizer = one_step(tensor([1.0]), [], torch.sum, curvature=0, bounds=(-7, None))
    assert x.item() == -7 and optimizer.converged
    x, optimizer = one_step(tensor([1.0]), [], torch.sum, curvature=0)
    assert x.item() == 1 and optimizer.status.reason == "unbounded"


def test_a_root_that_rounds_onto_the_wall_stays_inside(dtype, device):
    x, _ = one_step(torch.ones(1, dtype=dtype), [mm.LogBarrier(mu=1e-30)], torch.sum, curvature=0)
    assert 0 < x.item() < 100 * torch.finfo(dtype).eps


def test_the_global_search_steps_back_after_an_overshoot():
    def steep(step, both_ways):  # f = 2(α − 1)², first bounded as if it were flatter
        return Sample(None, number(2.5)) if step is None else Sample(4 * step, number(4.0))

    assert search([steep], number(-4), None, Options(2, "forward"), EPS) == pytest.approx(1.6)
    assert search([steep], number(-4), None, Options(2, "global"), EPS) == pytest.approx(1.0)


class Ray:
    """f(α) = slope·α + curvature·α²/2 + Σ t·b(a + α·δ), where b is −log u or u·log u, by the plain formulas."""

    def __init__(self, rows, slope, curvature, entropy):
        self.a, self.delta, self.t = (tensor(column) for column in zip(*rows, strict=True))
        self.entropy, self.curvature, self.slope = entropy, curvature, slope
        self.t = self.t[:1].expand_as(self.a) if entropy else self.t
        self.linear = slope - self.barrier(0.0, 1)
        self.wall = float(torch.where(self.delta < 0, -self.a / self.delta, torch.inf).min())
        term = mm.Entropy(float(self.t[0])) if entropy else mm.LogBarrier(weights=self.t)
        line = term._bind(Setting(self.a, 0)).line(self.a, self.delta)
        self.barrier_line = lambda step, both_ways: line(step, both_ways)._replace(reach=None)
        self.lines = [self.barrier_line, parabola(number(curvature))]

    def barrier(self, step, order=0, rows=slice(None)):
        u = self.a + step * self.delta
        derivatives = (u * u.log() - u, u.log()) if self.entropy else (-u.log(), -1 / u)
        return float((self.t * derivatives[order] * self.delta**order)[rows].sum())

    def f(self, step):
        return self.linear * step + 0.5 * self.curvature * step**2 + self.barrier(step) - self.barrier(0.0)

    def derivative(self, step):
        return self.linear + self.curvature * step + self.barrier(step, 1)

    def steps(self, majorant, count=4):
        found = [
            search(self.lines, number(self.slope), None, Options(moves + 1, majorant), EPS) for moves in range(count)
        ]
        return [0.0, *map(float, found)]

    def coefficients(self, step, majorant):
        """s, m_b and γ/L at a step."""
        sample = self.barrier_line(number(step) if step else None, majorant == "global")
        ahead, walked = sample.ahead, step * sample.nearness
        if majorant == "global":
            ahead = ahead / secant_ratio(-walked, -np.log1p(walked))
        rise = sampled(self.lines, number(step)).rise
        return self.slope + float(rise), float(sample.curvature), float(ahead)

    def logarithm(self, step, other):
        """The bracket that γ multiplies in h, times L."""
        room = self.wall - step
        return 0.0 if math.isinf(room) else room * (-room * math.log1p((step - other) / room) - (other - step))


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


ROWS = st.tuples(
    decades(-1, 1), st.builds(lambda size, sign: size * sign, decades(-1, 1), st.sampled_from([-1, 1])), decades(-1, 1)
)
RAYS = st.builds(
    Ray, st.lists(ROWS, min_size=1, max_size=6), decades(-1, 0.5).map(lambda s: -s), decades(-2, 1), st.booleans()
)
SLACK = 1e-9


def for_every_ray(test):
    return pytest.mark.parametrize("majorant", MAJORANTS)(settings(max_examples=60)(given(ray=RAYS)(test)))


@for_every_ray
def test_the_majorant_is_tangent_and_lies_above(ray, majorant):
    for step in ray.steps(majorant, 2):
        slope, behind, ahead = ray.coefficients(step, majorant)
        assert slope == pytest.approx(ray.derivative(step), abs=SLACK * 100)
        first = step if majorant == "forward" else 0
        for share in (0, 0.01, 0.2, 0.5, 0.9, 0.999):
            other = first + share * (min(ray.wall, step + 100) - first)
            move = other - step
            bound = ray.f(step) + slope * move + 0.5 * (behind + ray.curvature) * move**2
            bound += ahead * ray.logarithm(step, other)
            assert ray.f(other) <= bound + SLACK * (1 + abs(bound))


@for_every_ray
def test_steps_stay_short_of_the_wall_and_never_raise_f(ray, majorant):
    steps = ray.steps(majorant)
    assert all(0 < step < ray.wall for step in steps[1:])
    assert all(ray.f(after) <= ray.f(before) + SLACK for before, after in zip(steps, steps[1:], strict=False))


@settings(max_examples=60)
@given(ray=RAYS)
def test_each_global_majorant_touches_its_part_again_at_zero(ray):
    step = ray.steps("global", 1)[1]
    _, behind, ahead = ray.coefficients(step, "global")
    for rows, bound in ((ray.delta > 0, 0.5 * behind * step**2), (ray.delta < 0, ahead * ray.logarithm(step, 0))):
        gap = ray.barrier(0.0, 0, rows) - ray.barrier(step, 0, rows) + step * ray.barrier(step, 1, rows)
        assert bound == pytest.approx(gap, rel=1e-7, abs=1e-12)


@for_every_ray
def test_a_move_lies_within_the_papers_bracket(ray, majorant):
    assume(math.isfinite(ray.wall))
    steps = ray.steps(majorant)
    for before, after in zip(steps, steps[1:], strict=False):
        slope, behind, ahead = ray.coefficients(before, majorant)
        room = ray.wall - before
        shortest = -room * slope / (ahead * room - slope + (behind + ray.curvature) * room)
        assert shortest - SLACK <= after - before <= 2 * shortest + SLACK


@for_every_ray
def test_armijo_with_one_half(ray, majorant):
    steps = ray.steps(majorant)
    for before, after in zip(steps, steps[1:], strict=False):
        assert ray.f(after) - ray.f(before) <= 0.5 * (after - before) * ray.derivative(before) + SLACK
    assert -ray.f(steps[-1]) >= 0.5 * steps[1] * -ray.slope - SLACK


@for_every_ray
def test_steps_grow_and_never_pass_the_minimum(ray, majorant):
    steps = ray.steps(majorant)
    assert all(after >= before - SLACK for before, after in zip(steps, steps[1:], strict=False))
    assert all(ray.derivative(step) <= 1e-7 for step in steps)


@given(slope=decades(-12, 12), curvature=decades(-12, 12), ahead=decades(-12, 12), nearness=decades(-3, 3))
def test_the_root_is_as_accurate_in_float32(slope, curvature, ahead, nearness):
    numbers = np.float32([-slope, curvature, ahead, nearness])
    assert float(minimiser(*numbers)) == pytest.approx(float(minimiser(*numbers.astype(float))), rel=1e-6)


class Recorded(mm.directions.NLCG):
    def propose(self, position, memory):
        proposal = super().propose(position, memory)
        self.last = position.gradient, proposal, position.precondition(position.gradient)
        return proposal


@pytest.mark.parametrize("beta", ["fr", "dy", "prp+"])
@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), moves=st.integers(1, 3), majorant=st.sampled_from(MAJORANTS))
def test_conjugate_directions_descend_sufficiently_and_meet_zoutendijk(beta, seed, moves, majorant):
    torch.manual_seed(seed)
    matrix, data = torch.randn(9, 5, dtype=torch.float64), torch.randn(5, dtype=torch.float64)
    x, direction = torch.zeros(5, dtype=torch.float64), Recorded(beta)
    terms = [mm.LeastSquares(data), mm.LogBarrier(matrix, 1.0, mu=0.3)]
    optimizer = mm.MM([x], terms, direction=direction, preconditioner=None, mm_iters=moves, majorant=majorant)
    for _ in range(6):
        start = x.clone()
        before = optimizer.step()
        gradient, proposal, scaled = direction.last
        assert gradient @ proposal <= -(gradient @ scaled) * (1 - SLACK)
        # Zoutendijk: the decrease is at least a constant times (gᵀd)²/‖d‖²; here the constant is worked out.
        slack = torch.minimum(matrix @ start + 1, matrix @ x + 1)
        stiffest = (
            1 + 0.3 * (matrix / slack[:, None]).square().sum() + gradient.norm() * (matrix.norm(dim=1) / slack).max()
        )
        assert (
            before - optimizer.status.loss
            >= (gradient @ proposal) ** 2 / proposal.square().sum() / (2 * stiffest) - 1e-14
        )
