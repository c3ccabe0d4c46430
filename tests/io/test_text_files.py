import numpy as np
import pytest

from torchmm.io.reading import read
from torchmm.io.scan_parts import read_angles
from torchmm.io.stored import FileError, Request

ANGLES = [-22.5, 0, 22.5, 45.25, 1125.75]
PSF = [[0.05, 0.1, 0.05], [0.1, 0.4, 0.125], [0.05, 0.1, 0]]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", key=None):
        path = tmp_path / "numbers.txt"
        path.write_bytes(text.encode(encoding))
        return Request(path, key)

    return save


@pytest.mark.parametrize(
    "text",
    [
        "-22.5\n0\n22.5\n45.25\n1125.75",
        "\r\n\r\nangle\r\n-22.5\r\n\r\n0\r\n22.5\r\n45.25\r\n1125.75\r\n\x1a",
        "-22.5\r0\r22.5\r45.25\r1125.75\r",
        "-22,5\n0\n22,5\n45,25\n1125,75\n",
        "Winkel, Grad\n-22,5\n0\n22,5\n45,25\n1.125,75\n",
        "-22,50\n0,00\n22,50\n45,25\n1125,75\n",
        "-22,5\n0,0\n22,5\n45,25\n1125,75\n",
        "-22.5,0,22.5,45.25,1125.75",
        "-22.5, 0, 22.5, 45.25, 1125.75,\n",
        "-22,5;0;22,5;45,25;1125,75",
        "-22,5 0 22,5 45,25 1125,75",
        "-22,5, 0, 22,5, 45,25, 1125,75",
        "-22,5\t0\t22,5\t45,25\t1\u00a0125,75",
        "-22.5,\n0,\n22.5,\n45.25,\n1125.75\n",
        '"-22,5"\n"0"\n"22,5"\n"45,25"\n"1125,75"\n',
        '"-22,5","0","22,5","45,25","1125,75"',
        "[-22.5, 0, 22.5, 45.25, 1125.75]",
        "[\n  -22.5,\n  0,\n  22.5,\n  45.25,\n  1125.75\n]\n",
        "[-22.5   0.    22.5\n  45.25 1125.75]",
        "\u221222.5°\n0°\n22.5 °\n45.25°\n1125.75°",
        "-2.25D+01\n0\n+2.25e1\n4.525E1\n1125.75 # the last\n",
        "# scan 12\n% of 2024\nScan 12 of 2024\nangle\n-----\n-22.5\n0\n22.5\n45.25\n1125.75",
        "a.tif -22,5\nb.tif 0,0\nc.tif 22,5\nd.tif 45,25\ne.tif 1125,75",
        "time,angle (deg)\n3, -22.5\n5, 0\n6, 22.5\n8, 45.25\n9, 1125.75",
        "0 -22.5\n1 0\n2 22.5\n3 45.25\n4 1125.75",
        ",0\n0,-22.5\n1,0.0\n2,22.5\n3,45.25\n4,1125.75",
        "sep=;\nNr;Winkel\n1;-22,5\n2;0\n3;22,5\n4;45,25\n5;1125,75\n;\n",
        "file,time,theta\na.tif,3,-22.5\nb.tif,5,0\nc.tif,6,22.5\nd.tif,8,45.25\ne.tif,9,1125.75",
    ],
)
def test_angles_as_people_type_them(saved, text):
    assert read_angles(saved(text)).values.tolist() == ANGLES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("header", ["", "Ángulo (°)\r\n"])
def test_encodings(saved, encoding, header):
    assert read_angles(saved(header + "\r\n".join(map(str, ANGLES)), encoding)).values.tolist() == ANGLES


@pytest.mark.parametrize(
    "text",
    [
        "0.05 0.1  0.05\n 0.1 0.4\t0.125\n0.05 0.1 0\n",
        "0.05,0.1,0.05,\n0.1,0.4,0.125,\n0.05,0.1,0,\n,,,\n",
        "0,05;0,1;0,05\n0,1;0,4;0,125\n0,05;0,1;0",
        "0,05 0,1 0,05\n0,1 0,4 0,125\n0,05 0,1 0",
        "PSF, 3 by 3\n\nleft\tmiddle\tright\n0,05\t0,1\t0,05\n0,1\t0,4\t0,125\n0,05\t0,1\t0",
        "| a | b | c |\n|---|---|---|\n| .05 | .1 | .05 |\n| .1 | .4 | .125 |\n| .05 | .1 | 0 |",
        "[[0.05, 0.1, 0.05], [0.1, 0.4, 0.125], [0.05, 0.1, 0]]",
        ",0,1,2\n0,0.05,0.1,0.05\n1,0.1,0.4,0.125\n2,0.05,0.1,0",
        "0,1,2\n0.05,0.1,0.05\n0.1,0.4,0.125\n0.05,0.1,0",
    ],
)
def test_tables_as_people_type_them(saved, text):
    assert read(saved(text)).values.tolist() == PSF


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,2,1\n2,4,2\n1,2,1", [[1, 2, 1], [2, 4, 2], [1, 2, 1]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("0,25\n0,5\n0,25", [[0.25], [0.5], [0.25]]),
        ("1,2,3,4", [[1, 2, 3, 4]]),
        ("0,100,0\n100,255,100", [[0, 100, 0], [100, 255, 100]]),
        ("12\t1,500\n24,000.5\t7", [[12, 1500], [24000.5, 7]]),
    ],
)
def test_commas_are_judged_from_the_whole_table(saved, text, expected):
    assert read(saved(text)).values.tolist() == expected


def test_a_header_settles_two_columns_of_whole_numbers(saved):
    assert read_angles(saved("view,angle\n0,0\n1,2\n2,4")).values.tolist() == [0, 2, 4]
    assert read_angles(saved("0,0\n1,0\n2,0")).values.tolist() == [0, 1, 2]
    with pytest.raises(FileError, match=r"line 3: '2,4' may be one number with a decimal comma or two columns"):
        read_angles(saved("0,0\n1,2\n2,4"))


def test_a_column_is_picked_by_name_or_number(saved):
    text = "a,b\n5.5,1.5\n7.5,0.5\n"
    assert read_angles(saved(text, key="b")).values.tolist() == [1.5, 0.5]
    assert read_angles(saved(text, key="0")).values.tolist() == [5.5, 7.5]
    with pytest.raises(FileError, match="pick one as FILE:KEY from a, b"):
        read_angles(saved(text))


def test_radians_are_converted_when_the_header_or_the_user_says_so(saved):
    assert read_angles(saved(f"theta (rad)\n0\n{np.pi}")).values.tolist() == [0, 180]
    assert read_angles(saved(f"0\n{np.pi}"), "radians").values.tolist() == [0, 180]
    assert read_angles(saved("Grad\n0\n3")).values.tolist() == [0, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 1\n2 4\n1 2 1", "line 2 has 2 numbers but line 1 has 3"),
        ("1,2,1\n2,,2\n1,2,1", "line 2: column 2 is empty"),
        ("1,2,1\n2,4,2\n1,x,1", "line 3: 'x' is not a number"),
        ("1,about 2,1\n2,4,2\n1,2,1", "line 1: 'about 2' is not a number"),
        ("1O.5\n20.5\n30.5", "line 1: '1O.5' is not a number"),
        ("angle\n#DIV/0!\n20.5\n30.5", "line 2: '#DIV/0!' is not a number"),
        ("0.5 0.25\n0,5 0.25", "line 2: '0,5' differs .* decimal mark"),
        ("12\t1,500\n900\t7", "line 1: '1,500' may be a decimal or a group of thousands"),
        ("0 1 2 3 4\n5 9 30 9 5", "line 1 may number the columns"),
        ("angle\n\n", "holds no numbers"),
    ],
)
def test_a_doubtful_table_names_the_line(saved, text, message):
    with pytest.raises(FileError, match="numbers.txt: " + message):
        read(saved(text))
