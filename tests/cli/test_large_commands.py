import glob
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_tomo_command import LOOPBACK, free_port, needs_linux, projections

import torchmm as mm
from torchmm.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchmm.FitWarning")
FIXED = {"prior": "tv", "weight": 0.02, "eps": 10, "gain": 1, "max_iter": 6, "calibrate": False}
FLAGS = "--prior tv --weight 0.02 --eps 10 --gain 1 --max-iter 6 --calibrate none"
DEBLUR, TOMO = f"deblur --psf gaussian:1 {FLAGS}", f"tomo --mode emission {FLAGS}"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts(*shape):
    return np.random.default_rng(0).poisson(100 + 80 * np.sin(np.arange(shape[-1]) / 3), shape).astype(np.uint16)


def run(line):
    return main(line.split())


@pytest.mark.parametrize("command", [f"{DEBLUR} image.npy --memory 500KiB", f"{TOMO} scan.npy --memory 400KiB"])
def test_resume_does_the_rest_and_gives_the_same_result(command, dying, capsys):
    np.save("image.npy", counts(30, 200))
    np.save("scan.npy", 20 * projections(slices=4))
    assert run(f"{command} -o whole.tif") == 0
    finished = dying(after=2)
    assert run(f"{command} -o out.tif") == 130 and not os.path.exists("out.tif")
    assert run(f"{command} -o out.tif --resume --seed 1") == 1
    refusal = capsys.readouterr()
    assert "other inputs, flags" in refusal.err and refusal.out.count("goes on from there") == 1  # said at Ctrl-C alone
    assert run(f"{command} -o out.tif --resume --report r.png") == 0
    assert len(finished) == len(set(finished)) > 2
    np.testing.assert_array_equal(tifffile.imread("out.tif"), tifffile.imread("whole.tif"))
    resumed, whole = (json.loads(tifffile.tiffcomment(name))["torchmm"] for name in ("out.tif", "whole.tif"))
    assert resumed == whole and sorted(os.listdir()) == ["image.npy", "out.tif", "r.png", "scan.npy", "whole.tif"]


def test_a_hyperstack_over_the_input_limit_is_streamed_with_its_maps(monkeypatch):
    monkeypatch.setattr("torchmm.io.reading.BLOCK_VALUES", 100)
    image, mask = counts(2, 2, 20, 90).astype(np.float32), np.arange(20 * 90).reshape(20, 90) % 17 > 0
    image[..., ~mask] = np.nan
    tifffile.imwrite("in.tif", image, imagej=True, metadata={"axes": "TCYX"})
    np.save("mask.npy", mask)
    flags = "--mask mask.npy --background 3,9 --max-input-gib 2e-5 --memory 800KiB"
    assert run(f"{DEBLUR} in.tif {flags} -o out.tif") == 0
    for time, channel in np.ndindex(2, 2):
        alone = mm.deconvolve(image[time, channel], mm.psf.gaussian(1), mask=mask, background=(3, 9)[channel], **FIXED)
        np.testing.assert_allclose(tifffile.imread("out.tif")[time, channel], alone.x, atol=0.5)


def test_a_lazy_scan_equals_a_loaded_one_and_takes_a_spacing(monkeypatch):
    np.save("scan.npy", (1e4 * np.exp(-0.02 * projections(slices=4))).swapaxes(0, 1))
    np.save("flat.npy", np.full((3, 4, 24), 1e4))
    command = f"tomo scan.npy --view-axis 1 --flat flat.npy --mask finite --slices 1: {FLAGS}"
    assert run(f"{command} -o loaded.tif") == 0
    monkeypatch.setattr("torchmm.io.reading.BLOCK_VALUES", 100)
    assert run(f"{command} --spacing 0.5 --eps 20 --memory 1MiB -o lazy.tif") == 0
    np.testing.assert_allclose(tifffile.imread("lazy.tif"), 2 * tifffile.imread("loaded.tif"), atol=1e-3)
    assert run(f"{command} --spacing auto -o no.tif") == 1


def test_one_bad_file_does_not_stop_the_rest(capsys):
    tifffile.imwrite("a.tif", counts(12, 14))
    np.save("c.npy", counts(10, 12))
    Path("b.tif").write_bytes(Path("a.tif").read_bytes()[:300])
    assert run(f"{DEBLUR} a.tif b.tif absent.tif c.npy -o out") == 1
    assert "2 of 4 inputs failed: b.tif, absent.tif" in capsys.readouterr().err
    assert sorted(glob.glob("*", root_dir="out")) == ["a.tif", "c.npy"] and np.load("out/c.npy").shape == (10, 12)
    assert run(f"{DEBLUR} a.tif c.npy -o more --suffix ome.tif") == 0
    assert sorted(os.listdir("more")) == ["a.ome.tif", "c.ome.tif"]
    for rest, cause in (
        ("a.tif c.npy -o .", "is also an input"),
        ("a.tif out/a.tif -o new", "would both be written"),
        ("a.tif c.npy -o new.tif", "must be a folder"),
    ):
        assert run(f"{DEBLUR} {rest}") == 1 and cause in capsys.readouterr().err


def test_resume_keeps_the_files_that_were_finished(dying, capsys):
    np.save("a.npy", counts(10, 12))
    np.save("b.npy", counts(30, 200))
    dying(after=1)
    assert run(f"{DEBLUR} a.npy b.npy --memory 500KiB -o out") == 130
    assert run(f"{DEBLUR} a.npy b.npy --memory 500KiB -o out --resume") == 0
    assert "kept out/a.npy" in capsys.readouterr().out.replace(os.sep, "/")
    assert sorted(os.listdir("out")) == ["a.npy", "b.npy"]


def on_two_ranks(command, folders):
    shared = {**os.environ, **LOOPBACK, "MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    words = [sys.executable, "-m", "torchmm", *command.split()]
    ranks = [subprocess.Popen(words, env={**shared, "RANK": str(n)}, cwd=place) for n, place in enumerate(folders)]
    try:
        return [rank.wait(300) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


@needs_linux
@pytest.mark.slow
def test_ranks_share_tiles_even_with_no_disk_in_common():
    np.save("in.npy", counts(30, 200))
    os.mkdir("far")
    command = f"{DEBLUR} {os.path.abspath('in.npy')} --memory 500KiB"
    assert on_two_ranks(f"{command} -o shared.tif", [".", "far"]) == [0, 0] and run(f"{command} -o alone.tif") == 0
    shared, alone = tifffile.imread("shared.tif"), tifffile.imread("alone.tif")
    assert np.linalg.norm(shared - alone) < 0.01 * np.linalg.norm(alone)  # ranks hold less, so their tiles are larger
    assert not os.listdir("far") and sorted(os.listdir()) == ["alone.tif", "far", "in.npy", "shared.tif"]


@needs_linux
@pytest.mark.slow
def test_ranks_share_files():
    for name in "abc":
        np.save(name, counts(10, 12))
    assert on_two_ranks(f"{DEBLUR} a.npy absent.npy b.npy c.npy -o out", [".", "."]) == [1, 1]
    assert sorted(glob.glob("*", root_dir="out")) == ["a.npy", "b.npy", "c.npy"]
