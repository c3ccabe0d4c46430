"""The manual's command for each public data set, cut short to keep the suite quick."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from torchmm.cli import main
from torchmm.io.reading import read
from torchmm.io.stored import Request

MANUAL = Path(__file__).parents[2] / "docs" / "command-line.md"


@pytest.fixture
def run(data_dir, tmp_path, monkeypatch):
    def run(example, folder, shortcut):
        monkeypatch.chdir(data_dir / folder)
        (line,) = re.findall(rf"^torchmm \w+ {example}.*", MANUAL.read_text().replace("\\\n", ""), re.MULTILINE)
        words = shlex.split(line)[1:]
        output = tmp_path / words[words.index("-o") + 1]
        assert main([*words, *shortcut.split(), "-o", str(output)]) == 0
        return read(Request(output))

    return run


def test_tooth(run, capsys):
    slices = run("tooth", "ct_tooth", "--slices 0 --pixel-size 5 --size 128 --weight 3000 --max-iter 5").values
    assert float(re.search(r"--center (\S+)", capsys.readouterr().out)[1]) == pytest.approx(296.2, abs=0.5)
    assert slices.shape == (1, 128, 128) and slices[0, 44:84, 44:84].mean() > 20 * slices[0, :15].mean()


def test_pet(run, data_dir):
    image = run("sinogram_2d", "pet_mmr", "--pixel-size 4 --size 86 --weight 15 --max-iter 10").values
    scan = np.load(data_dir / "pet_mmr" / "sinogram_2d.npz")
    assert 16 * image.sum() == pytest.approx(344 * (scan["prompts"][scan["live"]].mean() - 0.516), rel=0.1)


@pytest.mark.slow
def test_bead(run):
    result = run("data.tif", "microscopy_bead", "--weight 0.002 --max-iter 3").values
    data = read(Request(Path("data.tif"))).values
    assert result.shape == data.shape and result.max() > data.max()


def test_fermi(run):
    flux = run("fermi", "gamma_fermi", "--weight 1e10 --eps 1e-12 --max-iter 10")
    assert flux.metadata["fits"]["CTYPE1"] == "GLON-CAR" and 1e-14 < flux.values.mean() < 1e-12
