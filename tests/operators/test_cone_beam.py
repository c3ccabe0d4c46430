import functools
import math
import pickle
from unittest import mock

import ellipsoids
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchmm as mm
from torchmm import _backends
from torchmm._engine.ramp import RampFilter
from torchmm.operators._dottest import check_adjoint
from torchmm.operators.projection._compiled import Compiled
from torchmm.operators.projection._cone_compiled import CompiledCone
from torchmm.operators.projection._cone_geometry import Cone
from torchmm.operators.projection._geometry import Geometry
from torchmm.operators.projection._trial import discrepancy
from torchmm.terms._binding import Binding

ANGLES = np.array([0, 23, 45, 100, 211, 290.5])
SMALL = functools.partial(mm.ConeBeam, shape=(9, 6, 7), angles=ANGLES, source_distance=20, detector_distance=8)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(("tilt", "elevation", "bound"), [(0, 0, 0.02), (0, 5, 0.02), (8, 0, 0.03), (-90, 0, 0.03)])
def test_ellipsoids_in_a_wide_cone(tilt, elevation, bound, device):
    shape, layout = (64, 44, 48), (50, 30, (56, 60), (24.3, 31.6))
    op = mm.ConeBeam(shape, ANGLES, *layout, 0.6, tilt, elevation=elevation)
    found = op(torch.tensor(ellipsoids.volume(ellipsoids.HEAD, shape, 0.6, elevation, 2)).float()).cpu().numpy()
    expected = ellipsoids.views(ellipsoids.HEAD, 0.6 * 24, ANGLES, *layout, tilt)
    assert error(found, expected) < bound and found.sum() == pytest.approx(expected.sum(), rel=2e-3)


def test_a_steep_ray_is_longer(device):
    op = mm.ConeBeam((200, 5, 5), [0], 40, 0, (81, 1))
    expected = 5 * torch.hypot(torch.tensor(1.0), torch.arange(-40, 41) / 40)
    torch.testing.assert_close(op(torch.ones(200, 5, 5)).flatten(), expected, rtol=1e-5, atol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:builtin type")
@pytest.mark.parametrize("tilt", [0, 6])
def test_agrees_with_rtk(tilt):
    pytest.importorskip("itk")
    from bench.projectors import Rtk

    volume, layout = ellipsoids.volume(ellipsoids.HEAD, (40, 44, 48)), (70.0, 30.0, (50, 56), (22.3, 29.6), 0.7, tilt)
    found = mm.ConeBeam(volume.shape, ANGLES, *layout)(volume).numpy()
    assert error(found, Rtk(ANGLES, *layout).project(volume)) < 0.02


def test_the_middle_slice_is_a_fan_beam(device):
    image = torch.rand(6, 7, dtype=torch.float64)
    cone = SMALL(detectors=(5, 15), center=(2, 6.4), pixel_size=1.2)
    volume = torch.zeros(9, 6, 7, dtype=torch.float64)
    volume[4] = image
    torch.testing.assert_close(cone(volume)[:, 2], mm.FanBeam((6, 7), ANGLES, 20, 8, 15, 6.4, 1.2)(image))


def test_a_distant_source_gives_a_stack_of_parallel_beams(device):
    volume = torch.rand(9, 6, 7, dtype=torch.float64)
    found = SMALL(source_distance=1e9, detectors=(9, 11))(volume)
    torch.testing.assert_close(found, mm.Radon((6, 7), ANGLES, 11)(volume).transpose(0, 1), rtol=0, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"tilt": 25}, {"elevation": -7, "pixel_size": 1.4}])
def test_the_default_detector_catches_the_whole_shadow(options, device):
    op, ones = SMALL(**options), torch.ones(9, 6, 7, dtype=torch.float64)
    wider = SMALL(detectors=[n + 8 for n in op.output_shape[1:]], **options)
    torch.testing.assert_close(op(ones).sum((1, 2)), wider(ones).sum((1, 2)))


def test_a_slight_tilt_changes_little(device):
    volume, build = torch.rand(9, 6, 7), functools.partial(SMALL, detectors=(8, 9), center=(3.3, 4.6))
    torch.testing.assert_close(build(tilt=1e-6)(volume), build()(volume))


@pytest.mark.parametrize("tilt", [0, 3, -40, 90, 180])
def test_slabs_add_up(tilt, device):
    op, volume = SMALL(detectors=(14, 13), center=(5.2, 6.6), tilt=tilt, elevation=2), torch.rand(9, 6, 7).double()
    total, heights = torch.zeros(op.output_shape, dtype=torch.float64), []
    for start, stop in ((0, 2), (2, 3), (3, 8), (8, 9)):
        slab, rows = op._slab(start, stop)
        total[:, rows] += slab(volume[start:stop])
        heights.append(slab.output_shape[1])
    torch.testing.assert_close(total, op(volume))
    assert tilt not in (0, 3) or heights[1] <= (7 if tilt else 3)
    with pytest.raises(ValueError, match="not among"):
        op._slab(4, 10)


def test_subsets_and_pickles(device):
    op, volume = SMALL(tilt=2), torch.rand(9, 6, 7)
    whole = op(volume)
    torch.testing.assert_close(op._subset([4, 1])(volume), whole[[4, 1]])
    assert len(pickle.dumps(op)) < 3000


@st.composite
def cones(draw):
    rows, columns, slices, bins, levels = (draw(st.integers(1, most)) for most in (19, 19, 30, 40, 40))
    size = draw(st.sampled_from([0.07, 0.5, 0.7, 1.0, 1.3, 5.0]))
    source = size * math.hypot(rows, columns) / 2 * draw(st.sampled_from([1.01, 1.5, 4, 1e6]))
    row, column, lift = (draw(st.floats(-0.3, 1.3)) for _ in range(3))
    fan = Geometry(rows, columns, bins, column * bins, size, source, source * draw(st.sampled_from([0, 0.5])))
    return Cone(fan, slices, (lift - 0.5) * size * slices, levels, row * levels)


@settings(max_examples=60)
@given(cones(), st.integers(1, 11))
def test_compiled_loops_give_the_torch_numbers(cone, views):
    like, angles = torch.empty(0, dtype=torch.float64), np.arange(views) * 45.0 + views // 2
    assert discrepancy(CompiledCone, cone, like, angles=angles) < 1e-10
    assert discrepancy(Compiled, cone.fan, like, angles=angles) < 1e-10


@pytest.mark.parametrize("center", [(1e30, 5), (5, -1e30), (-1e300, 1e300)])
def test_a_volume_that_misses_the_detector(center):
    op = mm.ConeBeam((21, 20, 20), ANGLES, 60, 0, (9, 9), center)
    assert not op(torch.ones(op.input_shape).double()).any() and not op.T(torch.ones(op.output_shape).double()).any()


def test_float32_loses_no_digits_far_from_the_axis():
    for shape in ((3000, 2, 3), (3, 2, 3000)):
        op, x = mm.ConeBeam(shape, [1.0, 33.3], 9000, 900), torch.rand(shape)
        assert (op(x) - op(x.double())).abs().max() < 4e-6 * op(x).max()


def test_compiled_weights_are_nonnegative_and_transposed():
    op = SMALL(shape=(11, 3, 3), pixel_size=0.8)
    with mock.patch.object(_backends, "SMALLEST", 0):
        assert op(torch.eye(99).view(99, 11, 3, 3)).min() == 0
        check_adjoint(op, rtol=1e-13)
    assert isinstance(op._form(torch.ones(1)), CompiledCone)


def test_threads_do_not_change_the_result():
    op, x, results = mm.ConeBeam((24, 30, 30), np.arange(21) * 17, 70, 20), torch.rand(24, 30, 30), []
    threads = torch.get_num_threads()
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(op.T(op(x)))
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*results)


def test_a_large_fan_stores_no_weights():
    op, x = mm.FanBeam((96, 96), np.arange(8) * 45 + 1, 200, 50), torch.rand(96, 96)
    found = op(x)
    assert [type(kept.form) for kept in op._cache.values()] == [Compiled]
    with mock.patch.object(_backends, "is_watched", lambda: True):
        torch.testing.assert_close(found, op(x))


def test_the_ramp_filter_saves_iterations():
    shape, angles, layout = (8, 32, 32), np.arange(48) * 7.5, (70, 35, (8, 36))
    op = mm.ConeBeam(shape, angles, *layout, pixel_size=2 / 3)
    means = 2e4 * np.exp(-0.05 * ellipsoids.views(ellipsoids.HEAD, 32 / 3, angles, *layout))
    counts = torch.tensor(np.random.default_rng(0).poisson(means)).float()

    def solve(**options):
        terms = [mm.Transmission(counts, op, 2e4), mm.TotalVariation(30, 2e-3)]
        return mm.minimize(torch.full(shape, 0.01), terms, bounds=(0, None), **options)

    def iterations():
        return solve(tol=0, callback=lambda x, status: bool((x - best).norm() < 0.01 * best.norm())).iterations

    best = solve(max_iter=80).x
    with mock.patch.object(Binding, "ramp", False):
        plain = iterations()
    with mock.patch.object(RampFilter, "at", autospec=True, side_effect=RampFilter.at) as filtering:
        assert iterations() < 0.7 * plain and filtering.called


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (4, 4)}, r"\(slices, rows, columns\)"),
        ({"detectors": 9}, r"detectors must be \(rows, columns\)"),
        ({"detectors": (9, 0)}, "detectors"),
        ({"center": 3.5}, r"center must be \(row, column\)"),
        ({"center": (1, np.nan)}, "center has 1 NaN"),
        ({"tilt": np.inf}, "tilt"),
        ({"tilt": [1, 2]}, "tilt must be one number"),
        ({"elevation": "top"}, "elevation"),
        ({"source_distance": 4}, "outside the image"),
        ({"source_distance": np.inf}, "source_distance"),
        ({"angles": []}, "angles is empty"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SMALL(**options)
