import json

import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from astropy.io import fits
from scipy import ndimage, signal

from torchmm import psf
from torchmm._messages import in_flags
from torchmm.cli import main
from torchmm.io.reading import locate, open_lazily, read
from torchmm.io.stored import Request

QUICK = "--prior tv --weight 0.01 --eps 1 --noise poisson --gain 1 --max-iter 2"
BINS, ANGLES = 24, np.arange(20) * 9.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Called(Exception):
    pass


@pytest.fixture
def arguments_of(monkeypatch, capfd):
    """What a command hands to its solver, and what it has said by then."""

    def stop(output, model):
        frames = getattr(model, "frames", None)
        said = "\n".join(map(in_flags, output.inputs.notes + (frames.notes if frames else [])))
        raise Called({**output.inputs.values, "said": said, "kernel": frames and frames.kernels[0].values.numpy()})

    def run(line):
        monkeypatch.setattr("torchmm.imaging._output.Output.rehearse", stop)
        with pytest.raises(Called) as called:
            pytest.fail(f"exit status {main([*line.split(), '-o', 'out.tif'])}: {capfd.readouterr().err}")
        return called.value.args[0]

    return run


def refusal(line, capfd):
    assert main([*line.split(), "-o", "out.tif"]) == 1
    (message,) = capfd.readouterr().err.splitlines()
    return message


def core(values, shape):
    return values[tuple(slice(n // 2 - m // 2, n // 2 + m // 2 + 1) for n, m in zip(values.shape, shape, strict=True))]


def assert_same_psf(found, expected, tolerance=1e-6):
    shape = np.minimum(found.shape, expected.shape)
    found, expected = core(found, shape), core(np.asarray(expected), shape)
    assert np.abs(found / found.max() - expected / expected.max()).max() < tolerance


def save_cells(name="cells.ome.tif", shape=(2, 2, 4, 12, 12), **more):
    channels = {"Name": ["GFP", "RFP"], "EmissionWavelength": [510, 610]}
    metadata = {"axes": "TCZYX", "PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1, "Channel": channels}
    tifffile.imwrite(name, np.random.default_rng(0).poisson(100, shape).astype("u2"), metadata=metadata | more)


def test_auto_gives_each_channel_its_own_psf_and_flags_overrule(arguments_of):
    save_cells()
    given = arguments_of("deblur cells.ome.tif --psf auto --na 1.2 --immersion water")
    for values, wavelength in zip(given["psf"], [0.51, 0.61] * 2, strict=True):
        assert_same_psf(values, psf.microscope(1.2, wavelength, (0.4, 0.1, 0.1), immersion_index=1.333))
    assert "channel 1 (RFP): widefield, NA 1.2, immersion index 1.333, emission 610 nm" in given["said"]
    flags = "--na 1.4 --wavelength 450,0.7 --mode confocal --pinhole 0.5 --excitation 400 --spacing 200,60,60nm"
    given = arguments_of(f"deblur cells.ome.tif --psf auto {flags} --sample-index 1.4 --depth 3")
    options = {"mode": "confocal", "pinhole": 0.5, "excitation": 0.4, "sample_index": 1.4, "depth": 3}
    assert_same_psf(given["psf"][1], psf.microscope(1.4, 0.7, (0.2, 0.06, 0.06), **options))
    assert "assumed --immersion-index 1.518" in given["said"]


def test_auto_names_the_flag_for_all_that_is_missing(capfd, arguments_of):
    np.save("a.npy", np.ones((9, 12, 12)))
    message = refusal("deblur a.npy --psf auto", capfd)
    assert all(flag in message for flag in ("--na", "--wavelength", "--immersion", "--spacing Z,Y,X"))
    save_cells()
    assert "has 2 channel(s)" in refusal("deblur cells.ome.tif --psf auto --na 0.5 --wavelength 400,500,600", capfd)
    assert "--na: na must be below" in refusal("deblur cells.ome.tif --psf auto --na 1.4 --immersion air", capfd)
    assert "for --psf auto" in refusal("deblur a.npy --psf gaussian:1 --na 1", capfd)
    assert arguments_of("deblur a.npy --psf auto --na 0.5 --wavelength 500 --spacing 2,0.3,0.3")["psf"].ndim == 3


@pytest.mark.slow
def test_a_stack_is_sharpened_and_keeps_its_description():
    truth = np.zeros((2, 8, 24, 24))
    truth[:, 4, 8:17:4, 6:18] = 3000
    kernels = [psf.microscope(1.3, each, (0.4, 0.1, 0.1), mode="confocal").numpy() for each in (0.51, 0.61)]
    blurred = np.array([signal.fftconvolve(*pair, "same") for pair in zip(truth, kernels, strict=True)])
    channels = {"Name": ["GFP", "RFP"], "EmissionWavelength": [510, 610]}
    sizes = {"PhysicalSizeZ": 0.4, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    counts = np.random.default_rng(0).poisson(blurred.clip(0)).astype("u2")
    tifffile.imwrite("a.ome.tif", counts, metadata={"axes": "CZYX", "Channel": channels, **sizes})
    optics = "--psf auto --na 1.3 --immersion oil --mode confocal"
    assert main(f"deblur a.ome.tif {optics} {QUICK} --weight 1e-4 --max-iter 30 -o b.ome.tif".split()) == 0
    result = read(Request(*locate("b.ome.tif")))
    assert np.linalg.norm(result.values - truth) < 0.5 * np.linalg.norm(counts - truth)
    assert [each.name for each in result.channels] == ["GFP", "RFP"] and result.spacing.sizes["Z"] == 0.4


def test_a_psf_of_another_pixel_size_is_resampled(arguments_of):
    image, fine = np.ones((20, 20), "f4"), psf.gaussian(4).numpy()
    tifffile.imwrite("y.tif", image, imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    tifffile.imwrite(
        "k.ome.tif", fine, metadata={f"PhysicalSize{a}{b}": c for a in "XY" for b, c in (("", 50), ("Unit", "nm"))}
    )
    fits.writeto("y.fits", image, fits.Header({"CDELT1": -2 / 3600, "CDELT2": 2 / 3600}))
    fits.writeto("k.fits", fine, fits.Header({"PIXELSCL": 1}))
    np.save("k.npy", fine)
    for line in ("y.tif --psf k.ome.tif", "y.fits --psf k.fits", "y.tif --psf k.npy --psf-spacing 0.05"):
        given = arguments_of(f"deblur {line}")
        assert_same_psf(given["kernel"], psf.gaussian(np.sqrt(4 + 1 / 16)), 0.002)
        assert "resampled from its pixel size" in given["said"]
    assert_same_psf(arguments_of("deblur y.tif --psf k.fits")["kernel"], fine)
    tifffile.imwrite("k.tif", fine, imagej=True, metadata={"unit": "um"})
    given = arguments_of("deblur y.tif --psf k.tif")
    assert_same_psf(given["kernel"], fine)
    assert "--psf-spacing confirms it" in given["said"]


def test_a_psf_with_a_pixel_size_for_an_image_with_none(arguments_of):
    np.save("a.npy", np.ones((20, 20)))
    tifffile.imwrite("k.tif", psf.gaussian(2).numpy(), imagej=True, resolution=(20, 20), metadata={"unit": "um"})
    assert "taken as equal; --spacing" in arguments_of("deblur a.npy --psf k.tif")["said"]


@pytest.mark.parametrize("labels", [{"Name": ["RFP", "GFP"]}, {"EmissionWavelength": [610, 510]}])
def test_a_psfs_channels_are_paired_by_what_the_files_call_them(arguments_of, labels):
    save_cells(shape=(1, 2, 4, 12, 12))
    kernels = np.stack([psf.gaussian(sigma, 5, ndim=3).numpy() for sigma in (1.5, 0.8)])
    tifffile.imwrite("k.ome.tif", kernels, metadata={"axes": "CZYX", "Channel": labels})
    assert np.array_equal(arguments_of("deblur cells.ome.tif --psf k.ome.tif")["psf"], kernels[::-1])


def test_each_size_may_have_its_unit_and_mixed_ones_are_caught(arguments_of, capfd):
    save_cells()
    line = "deblur cells.ome.tif --psf gaussian:1 --spacing"
    assert arguments_of(f"{line} 0.3um,65nm,65nm")["spacing"] == pytest.approx([0.3, 0.065, 0.065])
    with pytest.raises(SystemExit):
        main(f"{line} 0.3,65,65nm -o out.tif".split())
    assert "give each its unit" in capfd.readouterr().err


def test_the_result_states_the_optics_that_overruled_the_files():
    save_cells(shape=(1, 2, 4, 12, 12))
    assert main(f"deblur cells.ome.tif --psf auto --na 0.8 --wavelength 500,600 {QUICK} -o b.ome.tif".split()) == 0
    channels = read(Request(*locate("b.ome.tif"))).channels
    assert [(each.name, each.wavelength) for each in channels] == [("GFP", 0.5), ("RFP", pytest.approx(0.6))]


def test_a_bins_width_with_a_unit_gives_the_voxel_size():
    np.save("scan.npy", views())
    assert main(f"tomo scan.npy --flat 1e4 --center 11.5 --spacing 5um {QUICK} -o volume.mrc".split()) == 0
    with mrcfile.open("volume.mrc") as file:
        assert file.voxel_size.item() == (5e4, 5e4, 5e4)


def test_flats_of_a_sample_named_white_are_not_said_to_be_left_out(tmp_path, arguments_of):
    (tmp_path / "scan").mkdir()
    frames = {f"white_oak_{i}": view for i, view in enumerate(views())}
    for name, frame in (frames | {f"flat_{i}": np.full((4, BINS), 1e4, "u2") for i in range(2)}).items():
        tifffile.imwrite(f"scan/{name}.tif", frame)
    given = arguments_of("tomo scan")
    assert len(given["flat"]) == 2 and "left out" not in given["said"]


def test_beads_moffat_and_disc(arguments_of, capfd):
    points = np.zeros((15, 60, 60))
    points[7, 15, 15] = points[7, 42, 44] = 1e6
    beads = np.random.default_rng(0).poisson(ndimage.gaussian_filter(points, (1.5, 2, 2)) + 100).astype("u2")
    tifffile.imwrite(
        "beads.tif", beads, imagej=True, resolution=(20, 20), metadata={"axes": "ZYX", "spacing": 0.4, "unit": "um"}
    )
    save_cells()
    given = arguments_of("deblur cells.ome.tif --psf beads:beads.tif")
    assert_same_psf(given["kernel"], psf.gaussian((1.5, 1.03, 1.03)), 0.03)
    assert "averaged 2 of the 2 beads" in given["said"]
    np.save("a.npy", np.ones((20, 20)))
    assert_same_psf(arguments_of("deblur a.npy --psf beads:beads.tif")["psf"], psf.gaussian(2), 0.03)
    assert "beads:a.npy: stack has no bead" in refusal("deblur a.npy --psf beads:a.npy", capfd)
    assert_same_psf(arguments_of("deblur a.npy --psf moffat:3,4")["psf"], psf.moffat(3, 4, dtype=torch.float64))
    assert_same_psf(arguments_of("deblur a.npy --psf disc:2.5")["psf"], psf.disc(2.5, dtype=torch.float64))


def views():
    """(views, 4 rows, bins) of a disc that is off the axis."""
    s = np.arange(BINS) - (BINS - 1) / 2 - 4 * np.cos(np.radians(ANGLES))[:, None]
    return (1e4 * np.exp(-0.02 * np.arange(1, 5)[:, None] * np.sqrt((25 - s[:, None] ** 2).clip(0)))).astype("u2")


@pytest.mark.parametrize("horizontal", [False, True])
def test_a_folder_runs_alone_and_gives_a_voxel_size(tmp_path, arguments_of, horizontal):
    (tmp_path / "scan").mkdir()
    frames = {f"p{i}": view for i, view in enumerate(views())} | {"flat_1": np.full((4, BINS), 1e4, "u2")}
    for name, frame in frames.items():
        frame, resolution = (frame.T, (1 / 2, 1 / 5)) if horizontal else (frame, (1 / 5, 1 / 2))
        tifffile.imwrite(f"scan/{name}.tif", frame, imagej=True, resolution=resolution, metadata={"unit": "um"})
    np.savetxt("scan/angles.txt", ANGLES + 1)
    line = "tomo scan --slices 1::2" + " --rotation-axis horizontal" * horizontal
    assert main(f"{line} {QUICK} --center 11.5 --pixel-size 2 --size 12 -o scan/volume.mrc".split()) == 0
    with mrcfile.open("scan/volume.mrc") as file:
        assert file.data.shape == (2, 12, 12) and file.voxel_size.item() == (1e5, 1e5, 4e4)
    assert main(f"{line} -o scan/p3.tif".split()) == 1
    given = arguments_of(line)
    assert np.array_equal(given["sinogram"], views()[:, 1::2]) and given["flat"].shape == (1, 2, BINS)
    assert (given["mode"], given["center"], given["angles"][0]) == ("transmission", "auto", 1)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_matlabs_views_lie_along_the_axis_that_its_angles_fit(arguments_of, axis):
    flats = np.moveaxis(np.full((20, 4, BINS), 1e4), 0, axis)
    scipy.io.savemat("a.mat", {"proj": np.moveaxis(views(), 0, axis), "flats": flats, "theta": ANGLES})
    given = arguments_of("tomo a.mat --slices 2")
    assert np.array_equal(given["sinogram"], views()[:, 2:3]) and given["flat"].shape == (20, 1, BINS)


@pytest.mark.parametrize(("flag", "first", "step"), [("0:180:9", 0, 9), ("0:171:9", 0, 9), ("60:-60:-6", 60, -6)])
def test_angles_by_their_step(arguments_of, flag, first, step):
    np.save("a.npy", views())
    assert np.allclose(arguments_of(f"tomo a.npy --flat 1e4 --angles {flag}")["angles"], first + step * np.arange(20))


@pytest.mark.parametrize(
    ("name", "psf_axes"),
    [("cluster.nd2", 4), ("CD_s_1_t_3_c_2_z_5.czi", 4), ("toxo.dv", 4), ("testdata_2channel_xz.lif", 3),
     ("testdata_2channel_xz.lif:xzy", 4)],
)  # fmt: skip
def test_microscope_files_need_no_flag_but_auto(data_dir, arguments_of, name, psf_axes):
    given = arguments_of(f"deblur {data_dir}/vendor_files/{name} --psf auto")
    assert given["psf"].ndim == given["image"].ndim == psf_axes and len(given["psf"]) == len(given["image"])
    if name.endswith("xzy"):  # the blur is longest in depth, which is the middle axis here
        assert (
            np.argmax(
                [
                    (np.moveaxis(given["psf"][0], axis, 0).max((1, 2)) > given["psf"][0].max() / 2).sum()
                    for axis in range(3)
                ]
            )
            == 1
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "deblur vendor_files/cluster.nd2 --psf auto",
        "deblur vendor_files/testdata_2channel_xz.lif --psf auto",
        "tomo nexus_diad/k11-18014.nxs --slices 10",
        "tomo ct_dendrite/RealDataDend.mat --mode linear --noise gaussian --size 126 --pixel-size 10",
    ],
)
def test_public_files_run_from_one_command(data_dir, line):
    command, name, *flags = line.split()
    assert main([command, str(data_dir / name), *QUICK.split()[:6], "--max-iter", "2", *flags, "-o", "a.ome.tif"]) == 0
    source, result = (open_lazily(Request(*locate(str(each)))) for each in (data_dir / name, "a.ome.tif"))
    assert np.isfinite(result.values).all() and np.ptp(np.asarray(result.values)) > 0
    if command == "deblur":
        assert result.values.size == source.values.size and result.spacing == source.spacing
        assert [each.name for each in result.channels] == [each.name for each in source.channels]
        assert result.time_step == pytest.approx(source.time_step)
        described = tifffile.xml2dict(tifffile.tiffcomment("a.ome.tif"))["OME"]["Image"]["Description"]
        assert json.loads(described)["torchmm"]["psf"] == "auto"
