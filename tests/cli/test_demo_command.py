import re

import numpy as np
import pytest
from PIL import Image

from torchmm.cli import main
from torchmm.plot import Panel, figure


def test_the_demo_lowers_both_errors_and_draws_them(tmp_path, monkeypatch, capfd, device):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--device", str(device)]) == 0
    printed = capfd.readouterr()
    before, after = (
        np.array(re.findall(rf"error {when}: +([\d.]+)%", printed.out), float) for when in ("before", "after")
    )
    assert len(after) == 2 and (after < 0.8 * before).all() and printed.err == ""
    assert sorted(path.name for path in (tmp_path / "torchmm-demo").iterdir()) == ["deblur.png", "tomography.png"]
    assert np.asarray(Image.open("torchmm-demo/deblur.png")).std() > 20


def test_the_demo_refuses_a_folder_that_is_a_file(tmp_path, capfd):
    (tmp_path / "taken").touch()
    assert main(["demo", "-o", str(tmp_path / "taken")]) == 1
    assert "taken: File exists" in capfd.readouterr().err


@pytest.mark.parametrize("value", [0, 5, -1e-30, np.nan])
def test_a_figure_survives_a_flat_picture_and_keeps_its_title_as_text(tmp_path, value):
    panels = [Panel("$a^$", np.full(shape, value), signed) for shape in ((4, 5), (4, 5, 3)) for signed in (False, True)]
    page = figure("cost_$5_^$ \udcff", panels, [])
    page.savefig(tmp_path / "figure.svg")
    assert "cost_$5_^$ ?" in (tmp_path / "figure.svg").read_text()
