"""Files of microscopes whose libraries cannot write, byte by byte."""

import struct
from pathlib import Path


def _item(name, value):
    label = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_item(*pair) for pair in value.items())
        sizes = struct.pack("<IQ", len(value), 14 + len(label) + len(body))
        return bytes([11, len(name) + 1]) + label + sizes + body + bytes(8 * len(value))
    kind, form = {bool: (1, "?"), int: (3, "<I"), float: (6, "<d")}[type(value)]
    return bytes([kind, len(name) + 1]) + label + struct.pack(form, value)


def save_nd2(frames, planned):
    """A stack of `planned` planes, of which `frames` (plane, row, column, component) were taken."""
    rows, columns, parts = frames.shape[1:]
    sizes = {"uiWidth": columns, "uiHeight": rows, "uiComp": parts, "uiWidthBytes": 2 * columns * parts}
    sizes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": len(frames)}
    planes = {"uiCount": 1, "sPlaneNew": {"a0": {"uiCompCount": parts, "pFluorescentProbe": {"m_uiColor": 0}}}}
    picture = {"bCalibrated": True, "dCalibration": 0.1, "sPicturePlanes": planes}
    chunks = {
        b"ImageAttributesLV!": _item("SLxImageAttributes", sizes),
        b"ImageMetadataSeqLV|0!": _item("SLxPictureMetadata", picture),
        b"ImageMetadataLV!": _item("SLxExperiment", {"eType": 4, "uLoopPars": {"uiCount": planned, "dZStep": 0.3}}),
    } | {b"ImageDataSeq|%d!" % number: bytes(8) + frame.tobytes() for number, frame in enumerate(frames)}

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    contents, listing = chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        listing += name + struct.pack("<QQ", len(contents), len(data))
        contents += chunk(name, data)
    listing += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(contents))
    path = Path("a.nd2")
    path.write_bytes(contents + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", listing))
    return path


def save_lif(tiles, path="a.lif"):
    """A scan of (tile, row, column), each tile at a stage position of its own."""
    count, rows, columns = tiles.shape
    axes = "".join(
        f'<DimensionDescription DimID="{kind}" NumberOfElements="{length}" Origin="0" Length="{(length - 1) * 1e-7}" '
        f'Unit="{unit}" BitInc="0" BytesInc="{stride}"/>'
        for kind, length, unit, stride in (
            (1, columns, "m", 2),
            (2, rows, "m", 2 * columns),
            (10, count, "", tiles[0].nbytes),
        )
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="TileScan"><Data><Image>'
        '<ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" '
        'Max="65535" NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BytesInc="0" BitInc="0"/>'
        f"</Channels><Dimensions>{axes}</Dimensions></ImageDescription></Image></Data>"
        f'<Memory Size="{tiles.nbytes}" MemoryBlockID="B"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, tiles.nbytes, 0x2A, 1) + "B".encode("utf-16-le") + tiles.tobytes()
    Path(path).write_bytes(head + block)
    return path
