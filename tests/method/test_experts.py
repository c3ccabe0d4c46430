"""The field of experts: its formula against SciPy, its two forms against autograd, and what a scientist relies on."""

import io
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from scipy import ndimage

import torchmm as mm
import train_experts
from torchmm import _backends
from torchmm.terms._binding import Setting
from torchmm.terms.experts import _field
from torchmm.terms.experts._bank import shipped
from torchmm.testing import check_term


def rand(*shape):
    return torch.from_numpy(np.random.default_rng(shape).uniform(size=shape))


def own_bank(*taps):
    """Filters of every kind: odd, neither even nor odd, and even."""
    filters = rand(3, *taps) - 0.5
    filters[0] -= filters[0].flip(tuple(range(len(taps))))
    filters[2] += filters[2].flip(tuple(range(len(taps))))
    filters -= filters.mean(tuple(range(1, filters.ndim)), keepdim=True)
    return {"filters": 3 * filters, "pooling": rand(2, 3), "potentials": rand(2, 3) + 0.05}


@pytest.fixture(params=["torch", "slabs", "compiled"])
def form(request, monkeypatch):
    monkeypatch.setattr(_backends, "SMALLEST", 0 if request.param == "compiled" else 2**40)
    if request.param == "slabs":
        monkeypatch.setattr(_field, "SLAB", 30)
    if request.param == "compiled":  # falling back to torch must not pass for it
        monkeypatch.setattr(_field.Field, "_spread", None)


CASES = {
    "1-D": ((9,), {}),
    "2-D": ((9, 8), {}),
    "narrower than the filters": ((2, 3), {}),
    "3-D": ((3, 5, 4), {"spacing": (2.5, 1, 1)}),
    "channels between": ((5, 2, 6), {"dims": (0, 2), "spacing": (1, 1.5)}),
    "own": ((6, 7), {"filters": own_bank(3, 5)}),
}


@pytest.mark.parametrize("name", CASES)
def test_conformance(name, form):
    shape, options = CASES[name]
    term, x = mm.FieldOfExperts(0.7, 1.3, **options), rand(*shape)
    check_term(term, x, directions=1)
    directions = rand(2, x.numel()) - 0.5
    expected = [torch.autograd.functional.vhp(term, x, one.view(shape))[1].flatten() for one in directions]
    binding = term._bind(Setting(x, 0))
    local = binding.evaluate(x.flatten())
    torch.testing.assert_close(local.gradient, torch.autograd.functional.jacobian(term, x).flatten())
    torch.testing.assert_close(binding.hessian(x.flatten(), directions), torch.stack(expected))
    assert (local.curvature > 0).all()


@pytest.mark.parametrize("taps", [(3, 5), (3, 3, 1)])
def test_the_formula(taps):
    bank, x = own_bank(*taps), rand(*(6, 7, 4)[: len(taps)])
    squares = np.stack([ndimage.correlate(x.numpy() / 2, one.numpy()).ravel() ** 2 for one in bank["filters"]])
    width, tail, core = bank["potentials"].numpy().T[..., None]
    length = np.sqrt(bank["pooling"].numpy() @ squares + width**2)
    rows = tail * (length - width) + core * (length / (1 + length) - width / (1 + width))
    assert mm.FieldOfExperts(3, 2, bank)(x).item() == pytest.approx(3 * 2 * rows.sum(), rel=1e-12)


@pytest.mark.parametrize("shape", [(2, 70, 150), (2, 9, 40, 37)])
def test_machine_code_agrees_with_torch_over_many_tasks_and_threads(shape):
    x, delta = rand(*shape).float(), rand(2, np.prod(shape[1:])).float() - 0.5
    term, found, before = mm.FieldOfExperts(torch.tensor([0.5, 2.0]), 0.7), [], torch.get_num_threads()
    for smallest, threads in ((2**40, 1), (0, 1), (0, 3)):
        with mock.patch.object(_backends, "SMALLEST", smallest):
            binding = term._bind(Setting(x, 1))
        torch.set_num_threads(threads)
        try:
            local = binding.evaluate(x.flatten(1))
            sample = binding.line(x.flatten(1), delta)(np.array([0.3, 1.0]), False)
        finally:
            torch.set_num_threads(before)
        found.append([local.value, local.gradient, local.curvature, sample.rise, sample.curvature])
    for plain, compiled, threaded in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, plain, atol=1e-4 * float(abs(plain).max()))
        np.testing.assert_array_equal(threaded, compiled)
    assert found[0][0][1] == pytest.approx(mm.FieldOfExperts(2, 0.7)(x[1]).item(), rel=1e-5)


@pytest.mark.parametrize("shape", [(9, 9), (5, 5, 5)])
def test_no_axis_sign_or_level_is_favoured(shape):
    term, x = mm.FieldOfExperts(1, 1), rand(*shape)
    for other in (x.flip(0), x.flip(-1), x.transpose(0, -1), x.transpose(0, 1), 1e3 - x):
        assert term(other).item() == pytest.approx(term(x).item(), rel=1e-6)
    assert term(torch.full(shape, 1e6)) == 0


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**70])
def test_units_do_not_matter(unit, form):
    x, found = rand(8, 9).float(), []
    for factor in (1, unit):
        local = mm.FieldOfExperts(0.5, factor)._bind(Setting(x * factor, 0)).evaluate(x.flatten() * factor)
        found.append([torch.tensor(local.value / factor), local.gradient, local.curvature * factor])
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("ndim", [2, 3])
def test_with_spacing_the_filters_see_the_same_object(ndim):
    """Samples of a quadratic, three times as far apart along one axis, get the responses that fine ones get."""
    bank, spacing = shipped(ndim), (3.0, 1.0, 1.0)[:ndim]
    places = (np.indices(bank.filters.shape[1:]) - bank.filters.shape[1] // 2).reshape(ndim, -1).T

    def responses(bank, places):
        return bank.filters.flatten(1).numpy() @ (places @ rand(ndim).numpy() + 0.3) ** 2

    np.testing.assert_allclose(responses(bank.along(spacing), places * spacing), responses(bank, places), atol=1e-9)
    x = rand(*(6,) * ndim)
    metres, plain = (mm.FieldOfExperts(1, 1, spacing=[step * unit for step in spacing])(x) for unit in (1e-7, 1))
    assert metres.item() == pytest.approx(plain.item()) and plain < mm.FieldOfExperts(1, 1)(x)


def test_edits_and_copies():
    x, prior = rand(8, 8), mm.FieldOfExperts(0.3, 1, own_bank(3, 3))
    terms = [mm.LeastSquares(x.clone()), prior]
    optimizer = mm.MM([x], terms)
    optimizer.step()
    prior.weight, prior.scale = 0.1, 0.2
    optimizer.step()
    assert optimizer.status.loss.item() == pytest.approx(sum(term(x) for term in terms).item())
    assert pickle.loads(pickle.dumps(prior))(x) == prior(x)
    with torch.autocast("cpu"):
        rounded = prior(x.float())
    assert rounded == prior(x.float())


def photograph(truth, background=20.0, width=1.5):
    """The data's term, a start, and the noise as the docs define it."""
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(truth, width) + background)
    counts, psf = torch.from_numpy(counts).double(), mm.psf.gaussian(width, ndim=truth.ndim)
    blur = mm.Convolution(psf, truth.shape)
    start = blur.T(counts - background).clamp(min=0)
    return mm.Poisson(counts, blur, background), start, float(psf.norm() / counts.median().sqrt())


def restored(data, start, weight, scale):
    result = mm.minimize(start, [data, mm.FieldOfExperts(weight, scale)], bounds=(0, None), max_iter=40)
    losses = np.array([float(status.loss) for status in result.history])
    assert (np.diff(losses) <= 1e-12 * losses[1:]).all()
    return result.x.numpy()


@pytest.mark.parametrize("level", [0, 80])
@pytest.mark.parametrize("shape", [(40, 40), (10, 20, 20)])
def test_noise_on_a_flat_field_stays_flat(shape, level):
    data, start, noise = photograph(np.full(shape, float(level)))
    x, deviation = restored(data, start, 8 * noise, max(level, 1 / noise)), (level + 20) ** 0.5
    assert x.std() < 0.1 * deviation and abs(x - level)[(slice(2, -2),) * x.ndim].max() < 0.5 * deviation
    assert abs(x - level).max() < deviation  # a corner rests on an eighth of the counts


def test_a_faint_source_keeps_its_flux_beside_one_ten_thousand_times_brighter():
    truth = np.zeros((48, 48))
    truth[12, 12], truth[34, 30] = 2e7, 2e3
    data, start, noise = photograph(ndimage.gaussian_filter(truth, 1))
    x = restored(data, start, noise, 100)
    assert x[2:23, 2:23].sum() == pytest.approx(2e7, rel=0.002)
    assert x[28:41, 24:37].sum() == pytest.approx(2e3, rel=0.1)


def test_the_shipped_filters_beat_richardson_lucy_at_its_best():
    rows, columns = np.indices((48, 48))
    truth = 100 + 300.0 * (np.hypot(rows - 20, columns - 22) < 11) + 200.0 * (rows + 0.4 * columns > 45)
    data, start, noise = photograph(truth)
    x, errors = np.ones_like(truth), []
    for _ in range(100):
        x = x * ndimage.gaussian_filter(data.counts.numpy() / (ndimage.gaussian_filter(x, 1.5) + 20), 1.5)
        errors.append(np.linalg.norm(x - truth))
    assert np.linalg.norm(restored(data, start, noise, 600) - truth) < 0.8 * min(errors) < 0.8 * errors[-1]
    assert sum(path.stat().st_size for path in Path(_field.__file__).parent.glob("*.npz")) < 200_000


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"filters": rand(3, 3, 3)}, "sum to zero"),
        ({"filters": rand(3, 4, 4)}, "odd"),
        ({"filters": rand(3, 3, 3) * torch.nan}, "NaN"),
        ({"pooling": -rand(2, 3)}, "pooling"),
        ({"pooling": rand(2, 4)}, "shapes"),
        ({"potentials": 0 * rand(2, 3)}, "widths"),
        ({"format": 2}, "format 2"),
    ],
)
def test_bad_filters_are_refused(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        mm.FieldOfExperts(1, 1, own_bank(3, 3) | change)


def test_bad_files_and_settings_are_refused(tmp_path):
    path, whole, pickled = tmp_path / "bank.npz", io.BytesIO(), io.BytesIO()
    np.savez_compressed(whole, **own_bank(3, 3))
    np.savez(pickled, **own_bank(3, 3) | {"filters": np.array([{}])})
    good = whole.getvalue()
    for content in (b"", b"text", good[:-30], good[:70] + bytes(40) + good[110:], pickled.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"bank\.npz is not"):
            mm.FieldOfExperts(1, 1, path)
    with pytest.raises(ValueError, match="train_experts"):
        mm.FieldOfExperts(1, 1, rand(3, 3, 3))
    with pytest.raises(ValueError, match="scale"):
        mm.FieldOfExperts(1, 0)
    with pytest.raises(ValueError, match=r"dims=\(-2, -1\)"):
        mm.FieldOfExperts(1, 1, own_bank(3, 3))(rand(3, 4, 5))


@pytest.mark.slow
@pytest.mark.parametrize("ndim", [2, 3])
def test_training_is_seeded_and_takes_a_users_images(ndim, tmp_path):
    np.save(tmp_path / "mine.npy", ndimage.gaussian_filter(rand(*(30,) * ndim).numpy(), 1))
    values, x = [], rand(*(6,) * ndim)
    for more in ([], [], ["--images", str(tmp_path / "mine.npy")]):
        train_experts.main([str(tmp_path / "out.npz"), "--ndim", str(ndim), "--steps", "3", "--problems", "2", *more])
        values.append(mm.FieldOfExperts(1, 1, tmp_path / "out.npz")(x))
    assert values[0] == values[1] != values[2]
