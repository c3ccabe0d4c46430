"""The quality benchmark runs, and its targets hold on a small case of each kind."""

from studies.common import print_table
from studies.settings import deblurring, tomography


def test_deblurring_beats_richardson_lucy_in_a_few_solves(capsys):
    row = deblurring(("coins", 300, "gaussian 2"), 96, "cpu", False)
    assert row["less best weight"] > -0.5 and row["less Richardson-Lucy"] > 0 and row["solves"] < 8
    print_table(iter([row]))
    assert f"| coins | 300 | gaussian 2 | {row['prior']} |" in capsys.readouterr().out


def test_tomography_beats_backprojection_and_mlem_in_a_few_solves():
    row = tomography(("camera", 60, "emission", 1e6, "same"), 48, "cpu", False)
    assert row["less best weight"] > -0.5 and min(row["less FBP"], row["less MLEM"]) > 0 and row["solves"] < 8


def test_a_grainy_sky_does_not_win_total_variation_a_star_field():
    row = deblurring(("hubble_deep_field", 1000, "gaussian 1.5"), 192, "cpu", False, quick=True)
    assert row["prior"] != "tv" and row["less Richardson-Lucy"] > -0.3


def test_clean_views_of_detail_finer_than_the_pixels_still_beat_mlem():
    assert tomography(("shepp_logan", 45, "emission", 2e7, "finer"), 96, "cpu", False, quick=True)["less MLEM"] > 1
