"""One round of a batch of problems, and the gradient of its error with respect to the network.

The gradient comes from the condition that the round's minimum meets: one more linear solve, and no unrolling.
"""

import statistics
from collections import deque
from collections.abc import Mapping

import torch
from torch import Tensor

import torchmm as mm
from torchmm.imaging._policy import ROUND_STEPS
from torchmm.imaging.adaptive._evidence import Evidence
from torchmm.imaging.adaptive._features import ANCHORS, HIGHEST, LOWEST
from torchmm.imaging.adaptive._network import Network
from torchmm.imaging.adaptive._rounds import lifted
from torchmm.imaging.adaptive._weighing import Sight
from torchmm.terms._binding import Setting
from torchmm.terms._weight_maps import WeightMaps, filters_by_order, responses

# Beside the squared error: that of the square roots, which the faint parts decide, and that of sums over apertures.
_FAINT, _FLUX = {2: 0.1, 3: 0.03}, 0.05
_DRAG = 1.5  # the solve, which is not linear and meets bounds, gets this many times less far than the adjoint
_STREAKS = 4  # times a projector's diagonal: it stands in for the ramp filter, with which the solve is preconditioned
_SCAN_ADJOINT = 40  # steps: it lacks that filter, and the finest detail comes last
_SCAN_DECAY = 0.1  # of a blur's: at a high dose, weights must be free to be very small
_OUTSIZE = {2: 1.5, 3: 4}  # times the usual gradient, to which a problem's is limited
_DECAY, _MIDDLING, _FAIRNESS = 5e-5, {2: -2.0, 3: -6.0}, {2: 1e-3, 3: 2e-4}


class Wrapping(Network):
    """For narrow periodic stacks, where it would else see little but the padding of its coarse grids."""

    def _convolved(self, name: str, values: Tensor, dilation: int = 1) -> Tensor:
        taps = self.layers[name]
        if reach := dilation * (taps.shape[-1] // 2):
            values = values.movedim(1, -1)
            for axis in (2, 3):
                values = torch.cat([values.narrow(axis, -reach, reach), values, values.narrow(axis, 0, reach)], axis)
            values = values.movedim(-1, 1)
        return torch.nn.functional.conv3d(values, taps, padding=(reach, 0, 0), dilation=dilation)


class Lesson:
    def __init__(
        self,
        evidence: Evidence,
        truth: Tensor,
        scored: Tensor,
        network: type[Network] = Network,
        steps: int = ROUND_STEPS,
    ) -> None:
        self.evidence, self.truth, self.scored, self.network = evidence, truth, scored, network
        self.x, self.round, self.steps = evidence.pilot, 0, steps

    def learn(self, layers: Mapping[str, Tensor], steps: int, usual: deque[float]) -> float:
        """Solve the next round, add its gradient to the layers', and return the dB gained over the pilot.

        `usual` has the sizes of the latest problems' gradients.
        """
        evidence, problem, before = self.evidence, self.evidence.problem, self.x
        ndim = len(evidence.grid.axes)
        sight, network, whole = (
            Sight(evidence, before),
            self.network(layers, evidence.traits, self.round),
            slice(0, 999),
        )
        features = sight.features(whole)
        hidden = network.hidden(features)
        context = network.enlarged(network.context(network.pooled(hidden)), features.shape[2:])
        logarithms = network.logarithms(features, hidden, context)
        with torch.no_grad():
            prior = WeightMaps(evidence.grid, sight.maps(logarithms.detach(), whole, 1.0))
            x = mm.minimize(
                lifted(before, problem),
                [problem.likelihood(), prior],
                bounds=(0, None),
                batch_dims=1,
                max_iter=steps,
                tol=0,
            ).x
            steps = steps if problem.psf is not None else _SCAN_ADJOINT
            adjoint, reach = self._adjoint(prior, x, self._error_gradient(x), steps, sight)
            drag = _DRAG / reach * (problem.psf is not None)
            pulls = sight.run(_pulls, evidence.grid, x, adjoint, evidence.draft, before, evidence.curvature, drag)
            gradient = torch.stack(pulls).mul_(logarithms.clamp(LOWEST, HIGHEST).exp_())
            gradient *= (logarithms < HIGHEST) | (gradient > 0)
            # The error of a scene with one bright star hangs on a few samples, whose chance would outvote all the rest.
            sizes = _total(gradient.square().sum(0)).sqrt().nan_to_num(0, 0)
            usual.extend(sizes.flatten().tolist())
            gradient /= sizes.hypot(torch.tensor(_OUTSIZE[ndim] * statistics.median(usual))) * len(x)
            decay = _decay(logarithms, ndim) * (1 if problem.psf is not None else _SCAN_DECAY)
            gradient += decay / (statistics.median(usual) * x.numel())
        logarithms.backward(gradient)
        self.x, self.round = x, self.round + 1
        errors = (_total(((image - self.truth) * self.scored).square()) for image in (evidence.pilot, x))
        return float(10 * torch.div(*errors).log10().clamp(max=10).mean())

    def _error_gradient(self, x: Tensor) -> Tensor:
        """Of half the logarithm of each error, so that a dB counts the same in every problem."""
        error, pedestal = (x - self.truth) * self.scored, self.truth.flatten(1).mean(1).view_as(_total(x)) / 3
        root = (x + pedestal).sqrt()
        faint = (root - (self.truth + pedestal).sqrt()) * self.scored
        sums = _summed(error) * (weight := self.evidence.precision)
        return (
            error / _total(error.square())
            + _FAINT[len(self.evidence.grid.axes)] * faint / (2 * root * _total(faint.square()))
            + _FLUX * _summed(sums * weight) * self.scored / _total(sums.square())
        )

    def _adjoint(self, prior: WeightMaps, x: Tensor, left: Tensor, steps: int, sight: Sight) -> tuple[Tensor, Tensor]:
        """The inverse Hessian times `left`, on the samples that are off the bound, by as many steps as the solve's.

        With it comes how far those steps go where there is no curvature, in preconditioned gradients.
        """
        problem, flat = self.evidence.problem, torch.Size([x.numel()])
        springs = prior._bind(Setting(x, 0, backend=sight.run.backend))
        mean = problem.predict(x)
        seen = torch.ones_like(mean) if problem.mask is None else problem.mask.float()
        if problem.blank is not None:
            stiffness, diagonal = mean, _STREAKS * self.evidence.curvature
        elif problem.noise == "poisson":
            stiffness = problem.data / mean.clamp(min=1e-3).square()
            diagonal = problem.operator.T(seen) / (x + 0.01 * _total(x) / x[0].numel())
            diagonal = diagonal if problem.psf is not None else _STREAKS * self.evidence.curvature
        else:
            stiffness = seen
            diagonal = self.evidence.coverage if problem.psf is not None else _STREAKS * self.evidence.curvature
        scaling = (x > 0) / (diagonal.clamp(min=0) + springs.formulas.diagonal.view_as(x))
        found, direction, before = torch.zeros_like(x), torch.zeros_like(x), torch.ones_like(_total(x))
        stride, reach = torch.zeros_like(before), torch.zeros_like(before)
        for _ in range(steps):
            now = _total((scaled := scaling * left) * left) + 1e-30
            direction = scaled.addcmul_(direction, now / before)
            stride = 1 + stride * now / before
            product = problem.operator.T(problem.operator(direction).mul_(stiffness))
            product += springs.hessian(x.view(flat), direction.view(flat)).view_as(x)
            step, before = now / (_total(direction * product) + 1e-30), now
            found.addcmul_(direction, step)
            left.addcmul_(product, -step)
            reach += step * stride
        return found, reach.clamp_(min=1)


def _decay(logarithms: Tensor, ndim: int) -> Tensor:
    """A weight that is very small has no gradient left to raise it, and a very large one only slows the solve.

    So each is drawn gently towards a middling value, and on average towards the others of its order.
    """
    pull, first = _DECAY * (logarithms - _MIDDLING[ndim]), 0
    pull[-ANCHORS:] += _DECAY * 5
    means = logarithms.mean(tuple(range(1, logarithms.ndim)), keepdim=True)
    for count in map(len, filters_by_order(ndim)):
        own, first = slice(first, first + count), first + count
        pull[own] += _FAIRNESS[ndim] * (means[own] - means[own].mean())
    return pull


def _pulls(grid, x, adjoint, draft, before, curvature, drag):
    """The error's derivative by each weight.

    A solve that ends early is like a whole one in which x is held to its start, in proportion to the preconditioner.
    Each weight adds to that. Without this `drag` the weights grow until haze is no longer removed in time.
    """
    slowing = adjoint * (x - before) * drag
    pulls = [a * b + 2 * slowing for a, b in zip(responses(grid, x), responses(grid, adjoint), strict=True)]
    pulls += [(x - anchor) * adjoint + slowing for anchor in (0, draft, before)]
    return [-pull * curvature for pull in pulls]


def _total(values: Tensor) -> Tensor:
    return values.sum(tuple(range(1, values.ndim)), keepdim=True)


def _summed(values: Tensor) -> Tensor:
    """Over boxes of five samples a side."""
    for axis in range(1, values.ndim):
        near = values.roll(1, axis) + values.roll(-1, axis)
        values = (near.roll(1, axis) + near.roll(-1, axis)).add_(near).sub_(values)
    return values
