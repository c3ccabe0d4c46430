"""MM keeps the promises of torch.optim."""

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear
from stepping import F64, closure_of, finish, near, regression, ridge, variable
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.testing import assert_close

import torchmm as mm

pytestmark = pytest.mark.usefixtures("device")


@pytest.mark.parametrize("parts", ["terms", "closure", "both"])
def test_step_returns_the_loss_before_it_and_leaves_no_gradient(parts, dtype):
    matrix, data = (tensor.to(dtype) for tensor in regression())
    x = torch.ones(6, dtype=dtype, requires_grad=True)
    terms = [] if parts == "closure" else [mm.LeastSquares(data, matrix)]
    optimizer = mm.MM([x], terms)
    closure = None if parts == "terms" else closure_of(optimizer, lambda: x.cosh().sum())

    def total():
        return (sum(term(x) for term in terms) + (0 if closure is None else x.cosh().sum())).detach()

    assert isinstance(optimizer, torch.optim.Optimizer)
    assert optimizer.converged is False and optimizer.status.reason == "running"
    for iteration in (1, 2):
        before = total()
        loss = optimizer.step(closure)
        status = optimizer.status
        assert_close(loss, before)
        assert_close(status.loss, total())
        assert status.loss < loss and not loss.requires_grad and x.grad is None
        assert status.iteration == iteration and status.step_size > 0 and status.residual > 0


def test_max_iter_is_that_many_single_steps():
    term = mm.LeastSquares(*regression()[::-1])
    x, y = variable(*[1] * 6), variable(*[1] * 6)
    one, four = mm.MM([x], [term]), mm.MM([y], [term], max_iter=4)
    losses = [one.step() for _ in range(4)]
    assert four.step() == losses[0] and four.status.iteration == 4 and torch.equal(x, y)


def test_groups_have_their_own_bounds():
    matrix, data = regression()
    first, second, third = variable(0, 0), variable(0, 0), variable(5, 5)
    upper = torch.tensor([0.01, torch.inf], dtype=F64)
    groups = [{"params": [first]}, {"params": [second], "bounds": None}, {"params": [third], "bounds": (None, upper)}]
    optimizer = mm.MM(groups, bounds=(0, 0.05))
    finish(optimizer, lambda: (matrix @ torch.cat([first, second, third]) - data).square().sum())
    box = ([0, 0, *[-np.inf] * 4], [0.05, 0.05, np.inf, np.inf, 0.01, np.inf])
    near(torch.cat([first, second, third]), lsq_linear(matrix.cpu(), data.cpu(), box, method="bvls").x)


def test_terms_for_each_parameter_with_a_closure_that_couples_them():
    a, b = variable(1, 1), variable(1, 1)
    left, right = torch.tensor([3.0, 6], dtype=F64), torch.tensor([0.0, -3], dtype=F64)
    optimizer = mm.MM([a, b], {a: [mm.LeastSquares(left)], b: [mm.LeastSquares(right)]})
    finish(optimizer, lambda: 0.5 * (a - b).square().sum())
    near(a, (2 * left + right) / 3)
    near(b, (left + 2 * right) / 3)


def test_add_param_group_after_convergence():
    a, b = variable(0, 0), variable(0)
    optimizer = mm.MM([a], mm_iters=2)

    def loss():
        return (a - b - 1).square().sum() + (b - 4).square().sum()

    finish(optimizer, loss)
    near(a, [1, 1])
    optimizer.add_param_group({"params": [b], "bounds": (None, 3)})
    finish(optimizer, loss)
    near(a, [4, 4])
    assert b == 3


def test_frozen_and_unused_parameters_stay_put_until_they_count():
    used, frozen, unused = variable(0, 0), variable(2, 3).requires_grad_(False), variable(7)
    optimizer = mm.MM([frozen, unused, used])

    def loss():
        return (used - frozen).square().sum() + (frozen - 1).square().sum()

    finish(optimizer, loss)
    near(used, [2, 3])
    assert frozen.tolist() == [2, 3] and unused == 7
    frozen.requires_grad_()
    finish(optimizer, loss)
    near(torch.cat([used, frozen]), [1] * 4)
    assert unused == 7


def test_the_term_of_a_frozen_parameter_is_still_part_of_the_loss():
    a, b = variable(0, 0), variable(5).requires_grad_(False)
    optimizer = mm.MM([a, b], {a: [mm.LeastSquares([1, 2])], b: [mm.LeastSquares([1])]})
    assert optimizer.step() == 2.5 + 8
    finish(optimizer)
    assert b == 5
    near(optimizer.status.loss, 8)


@pytest.mark.parametrize("parts", ["terms", "closure"])
@pytest.mark.parametrize("view", [lambda t: t.permute(2, 0, 1), lambda t: t[:, ::2, 1:]], ids=["permuted", "strided"])
def test_non_contiguous_parameters_are_updated_in_place(view, parts):
    storage = torch.zeros(3, 4, 5, dtype=F64)
    x = view(storage).requires_grad_()
    target, strides = torch.randn(x.shape, dtype=F64), x.stride()
    term = mm.LeastSquares(target)
    optimizer = mm.MM([x], [term] if parts == "terms" else [], bounds=(0, None))
    finish(optimizer, None if parts == "terms" else lambda: term(x))
    near(view(storage), target.relu())
    near(storage.sum(), target.relu().sum())
    assert x.stride() == strides


def test_a_module_with_named_parameters_and_sparse_gradients():
    table, target = nn.Embedding(5, 2, sparse=True, dtype=F64), torch.randn(2, 2, dtype=F64)
    before, rows = table.weight.detach().clone(), torch.tensor([1, 3])
    finish(mm.MM(table.named_parameters()), lambda: (table(rows) - target).square().sum())
    near(table.weight[rows], target)
    assert torch.equal(table.weight[::2], before[::2])


def test_hooks_run_once_a_step():
    x, seen = variable(9, 9), []
    optimizer = mm.MM([x], [mm.Poisson([1, 2])], max_iter=3)
    optimizer.register_step_pre_hook(lambda *_: seen.append(x.tolist()))
    optimizer.register_step_post_hook(lambda *_: seen.append(x.tolist()))
    optimizer.register_state_dict_post_hook(lambda *_: seen.append("saved"))
    optimizer.register_load_state_dict_post_hook(lambda *_: seen.append("loaded"))
    optimizer.step()
    optimizer.load_state_dict(optimizer.state_dict())
    assert seen == [[9, 9], x.tolist(), "saved", "loaded"] and x.tolist() != [9, 9]


def test_global_hooks_and_the_profiler_see_a_step():
    optimizer, seen = mm.MM([variable(9, 9)], [mm.Poisson([1, 2])]), []
    with register_optimizer_step_post_hook(lambda one, *_: seen.append(one)):
        optimizer.step()
    with torch.profiler.profile() as profile:
        optimizer.step()
    assert seen == [optimizer] and "Optimizer.step#MM.step" in [event.name for event in profile.events()]


def test_lr_scales_the_step_and_follows_a_scheduler():
    x = variable(8)
    optimizer = mm.MM([x], [mm.LeastSquares([0.0])], direction="steepest", preconditioner=None, lr=0.5)
    scheduler = lr_scheduler.StepLR(optimizer, 1, 0.5)
    for expected in (4, 3, 2.625):
        optimizer.step()
        scheduler.step()
        near(x, [expected], 1e-12)


SCHEDULERS = {
    "warm-up from zero": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(1, step / 10)),
    "long rest": lambda o: lr_scheduler.LambdaLR(o, lambda step: 1e-9 if step < 20 else 1),
    "linear": lambda o: lr_scheduler.LinearLR(o, 1e-8, total_iters=10),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 20),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 1.0, total_steps=81, cycle_momentum=False),
}


@pytest.mark.parametrize("parts", ["terms", "closure"])
@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_do_not_stop_it_short(name, parts):
    matrix, data = regression()
    x, term = torch.ones(6, requires_grad=True), mm.LeastSquares(data.float(), matrix.float())
    optimizer = mm.MM([x], [term] if parts == "terms" else [])
    scheduler = SCHEDULERS[name](optimizer)
    for _ in range(80):
        optimizer.step(None if parts == "terms" else closure_of(optimizer, lambda: term(x)))
        scheduler.step()
    near(x, ridge(matrix, data, 0), 1e-3)


def test_a_closure_that_changes_is_followed_even_after_convergence():
    x = variable(0, 0, 0)
    optimizer = mm.MM([x], [mm.LeastSquares(torch.zeros(3, dtype=F64))])
    for target in torch.randn(3, 3, dtype=F64):
        finish(optimizer, lambda target=target: 0.5 * (x - target).square().sum())
        near(x, target / 2)
    finish(optimizer)
    near(x, [0, 0, 0])


@pytest.mark.parametrize("direction", ["lbfgs", "nlcg", "bfgs", "truncated-newton"])
def test_every_minibatch_step_lowers_its_own_loss(direction):
    network = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))
    optimizer = mm.MM(network.parameters(), direction=direction)
    for inputs in torch.randn(15, 32, 3):

        def loss(inputs=inputs):
            return (network(inputs) - inputs[:, :1].sin()).square().mean()

        before = loss().detach()
        assert optimizer.step(closure_of(optimizer, loss)) == before
        assert loss() < before


def test_a_closure_that_returns_none_skips_the_step():
    ends = []
    for skip in (False, True):
        x = variable(5, -3)
        optimizer = mm.MM([x], [mm.LeastSquares([1, 2])])
        for _ in range(3):
            if skip:
                assert optimizer.step(lambda: None) is None
            optimizer.step(closure_of(optimizer, lambda x=x: x.pow(4).sum()))
        ends.append((x.tolist(), int(optimizer.status.iteration)))
    assert ends[0] == ends[1]


def test_the_closure_is_called_after_convergence_and_may_return_a_float():
    x, calls = variable(5), []

    def closure():
        calls.append(None)
        x.grad = 2 * (x.detach() - 1)
        return float((x.detach() - 1).square())

    optimizer = mm.MM([x], max_iter=50)
    optimizer.step(closure)
    before, end = len(calls), x.item()
    optimizer.step(closure)
    assert optimizer.converged and len(calls) == before + 1 and x.item() == end == pytest.approx(1)


def test_a_term_that_would_count_twice_is_refused_but_may_be_logged():
    x, term = variable(5, 5), mm.Poisson([1, 2])
    optimizer = mm.MM([x], [term])
    with pytest.raises(RuntimeError, match=r"Poisson.*twice"):
        optimizer.step(closure_of(optimizer, lambda: term(x) + x.sum()))
    assert x.tolist() == [5, 5]
    finish(optimizer, lambda: x.sum() + 0 * term(x).item())
    near(x, [0.5, 1])


@pytest.mark.parametrize("terms", [[], [mm.Poisson([1, 2])]], ids=["no terms", "terms"])
def test_backward_then_step_without_a_closure_is_refused_every_time(terms):
    x = variable(5, 5)
    optimizer = mm.MM([x], terms)
    for _ in range(2):
        x.square().sum().backward()
        with pytest.raises(RuntimeError, match="closure"):
            optimizer.step()
    assert x.tolist() == [5, 5]


def test_a_closure_that_forgets_backward_is_refused():
    x = variable(5, 5)
    with pytest.raises(RuntimeError, match="backward"):
        mm.MM([x]).step(lambda: x.square().sum())


@pytest.mark.parametrize("several", [False, True], ids=["tensor", "lists"])
def test_exact_callables_solve_a_quadratic_in_one_step(several):
    params = [variable(1, 2), variable(3)] if several else [variable(1, 2, 3)]
    stiffness = torch.tensor([1, 1e2, 1e4], dtype=F64)

    def joined(vector):
        assert isinstance(vector, list if several else torch.Tensor)
        return torch.cat(vector) if several else vector

    def preconditioner(x, g):
        assert joined(x).tolist() == [1, 2, 3]
        return list((joined(g) / stiffness).split([2, 1])) if several else g / stiffness

    def curvature(x, d):
        return (stiffness * joined(d).square()).sum()

    optimizer = mm.MM(params, direction="steepest", preconditioner=preconditioner, curvature=curvature)
    optimizer.step(closure_of(optimizer, lambda: 0.5 * (stiffness * (torch.cat(params) - 7).square()).sum()))
    near(torch.cat(params), [7, 7, 7], 1e-12)


def test_a_lipschitz_constant_gives_the_constant_step():
    x = variable(1, -2)
    expected = x.detach() - 0.5 * x.detach().tanh() / 4
    optimizer = mm.MM([x], direction="steepest", preconditioner=None, curvature=4, mm_iters=1, relaxation=0.5)
    optimizer.step(closure_of(optimizer, lambda: x.cosh().log().sum()))
    near(x, expected, 1e-14)


def test_minimize_leaves_its_start_alone_and_reports_every_iteration():
    matrix, data = regression()
    start, term, seen = variable(*[1] * 6), mm.LeastSquares(data, matrix), []
    state = torch.get_rng_state()
    result = mm.minimize(start, [term], callback=lambda x, status: seen.append((x, status)))
    assert start.tolist() == [1] * 6 and start.grad is None and not result.x.requires_grad
    assert torch.equal(state, torch.get_rng_state())
    assert result.converged is True and result.gap is None
    assert [int(status.iteration) for status in result.history] == list(range(1, result.iterations + 1))
    assert len(seen) == result.iterations and torch.equal(seen[-1][0], result.x)
    for x, status in seen:
        assert_close(status.loss, term(x))
    near(result.x, ridge(matrix, data, 0), 1e-4)
    stopped = mm.minimize(start, [term], callback=lambda x, status: status.iteration == 2)
    assert (stopped.reason, stopped.converged, stopped.iterations) == ("stopped", False, 2)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("with_fn", [False, True], ids=["terms", "both"])
def test_minimize_inside_evaluation_code(mode, with_fn):
    with mode():
        fn = (lambda x: x.sum()) if with_fn else None
        result = mm.minimize(torch.ones(2), [mm.Poisson([4, 0])], fn, bounds=(torch.zeros(2), None))
    near(result.x, [2 if with_fn else 4, 0], 1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("with_terms", [False, True], ids=["closure", "both"])
def test_lightning_trains_and_resumes_from_a_checkpoint(with_terms, tmp_path, device):
    lightning = pytest.importorskip("lightning")
    matrix, data = (tensor.float() for tensor in regression(40, 12))

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(torch.ones(12))

        def training_step(self, batch, index):
            return None if index == 1 else 0.5 * (matrix @ self.x - data).square().sum()

        def configure_optimizers(self):
            optimizer = mm.MM(self.parameters(), [mm.Roughness(3.0)] if with_terms else [])
            return [optimizer], [lr_scheduler.LinearLR(optimizer, 0.5, total_iters=3)]

    def fit(epochs, checkpoint=None):
        quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
        trainer = lightning.Trainer(
            max_epochs=epochs, accelerator=device.type, devices=1, default_root_dir=tmp_path, **quiet
        )
        model = Model()
        trainer.fit(model, [0, 1, 2], ckpt_path=checkpoint)
        return trainer, model.x.detach().to(device)

    fit(2)[0].save_checkpoint(tmp_path / "saved.ckpt")
    assert torch.equal(fit(4, tmp_path / "saved.ckpt")[1], fit(4)[1])
    near(fit(20)[1], ridge(matrix.double(), data.double(), 3 * with_terms), 1e-3)
