import numpy as np
import pytest

from torchmm.io.stored import FileError
from torchmm.io.xtekct import read_xtekct

TEXT = """[XTekCT]
Name=Schädel (1)
InputSeparator=_
InputFolderName=
SrcToObject=200.5
SrcToDetector=802.0
DetectorPixelsX=64
DetectorPixelsY=48
DetectorPixelSizeX=0.2
DetectorPixelSizeY=0.2
CentreOfRotationTop=0.0
CentreOfRotationBottom=0.0
WhiteLevel=60000.0
Projections=10
InitialAngle=12.0
AngularStep=36.0
[Xrays]
Projections=3
"""


@pytest.fixture
def read(tmp_path):
    def saved(text=TEXT, encoding="utf-8", **changes):
        lines = [line for line in text.split("\n") if line.partition("=")[0] not in changes]
        lines[1:1] = [f"{key}={value}" for key, value in changes.items()]
        (tmp_path / "scan.xtekct").write_bytes("\n".join(lines).encode(encoding))
        return read_xtekct(tmp_path / "scan.xtekct")

    return saved


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("change", [("\n", "\r\n"), ("\n", "\r"), (".", ","), ("=", " = "), ("SrcTo", "srcto")])
def test_however_it_was_saved(read, encoding, change, tmp_path):
    for name in [f"Schädel (1)_{number}.tif" for number in range(1, 12)] + ["Schädel (1)_flat.tif", "other_1.tif"]:
        (tmp_path / name).touch()
    scan = read(TEXT.replace(*change), encoding)
    assert scan[:5] == (200.5, 601.5, 0.2, "mm", (48, 64)) and scan.white_level == 60000
    assert scan.angles.tolist() == list(range(-12, -372, -36))
    assert (scan.center, scan.tilt, scan.calibrated, scan.notes) == ((23.5, 31.5), 0, False, [])
    assert [file.name for file in scan.files] == [f"Schädel (1)_{number}.tif" for number in range(1, 11)]


def test_the_old_and_the_new_way_to_give_the_axis_agree(read):
    old = read(CentreOfRotationTop=0.2, CentreOfRotationBottom=0.6)
    ends = old.center[1] + np.array([-24, 24]) * np.tan(np.deg2rad(old.tilt))
    assert old.calibrated and ends == pytest.approx([31.5 + 1, 31.5 + 3])
    new = read(ObjectOffsetX=0.1, ObjectRoll=old.tilt)
    assert new.center == pytest.approx(old.center) and new.tilt == old.tilt


def test_what_is_doubtful_is_noted(read):
    assert len(read(ObjectTilt=0.3, DetectorOffsetX=1).notes) == 2


def test_projections_in_a_folder_that_has_moved(read, tmp_path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/scan_0001.TIF").touch()
    assert read(InputFolderName="D:\\CT\\raw\\").files == [tmp_path / "raw/scan_0001.TIF"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"text": ""}, "no .XTekCT. section"),
        ({"text": TEXT + " " * 2**20}, "too large"),
        ({"text": TEXT + "[XTekCT]\nProjections=11"}, "Projections twice"),
        ({"SrcToObject": ""}, "does not give SrcToObject"),
        ({"SrcToObject": "nan"}, "not a number"),
        ({"SrcToObject": "1,200.5"}, "not a number"),
        ({"SrcToObject": 900}, "before the axis"),
        ({"DetectorPixelSizeX": 0}, "above zero"),
        ({"DetectorPixelSizeY": 0.4}, "square"),
        ({"Projections": 1e12}, "whole number up to"),
        ({"AngularStep": 0}, "did not turn"),
    ],
)
def test_bad_files(read, changes, message):
    with pytest.raises(FileError, match=f"scan.xtekct: .*{message}"):
        read(**changes)
