"""Formats that are recognised but not read, and how to convert each."""

import re
from pathlib import Path

BIO_FORMATS = "convert it with Bio-Formats (bfconvert FILE out.ome.tif), or open it in Fiji and save it as TIFF"
FIJI = "open it in Fiji and save it as TIFF"
# The name, how its first bytes look, its extensions, and the advice.
FORMATS = (
    ("DICOM", rb".{128}DICM", ".dcm .ima", "read it with pydicom and save its pixel_array as .npy, or " + FIJI),
    ("NIfTI", rb".{344}n[+i]1\0|....n\+2\0", ".nii .nii.gz", "read it with nibabel and save it as .npy, or " + FIJI),
    ("Olympus OIR", rb"OLYMPUSRAWFORMAT", ".oir", BIO_FORMATS),
    ("Olympus OIB or OIF", None, ".oib .oif", BIO_FORMATS),
    ("Zeiss ZVI", None, ".zvi", BIO_FORMATS),
    ("Zeiss Xradia", None, ".txrm .txm .xrm", "read it with dxchange.read_txrm and save it as .npy"),
    ("Leica XLEF or LOF", None, ".xlef .lof .lei", "save the project as .lif in LAS X, or " + BIO_FORMATS),
    ("SlideBook", None, ".sld .sldy", BIO_FORMATS),
    ("DigitalMicrograph", None, ".dm3 .dm4", "convert it to MRC with IMOD's dm2mrc, or " + FIJI),
    ("ESRF EDF", rb"\s*\{\s+(HeaderID|EDF_)", ".edf", "convert it to TIFF with fabio-convert"),
    ("CBF", rb"###CBF", ".cbf", "convert it to TIFF with fabio-convert"),
    ("NRRD", rb"NRRD000", ".nrrd .nhdr", FIJI),
    ("MetaImage", rb"ObjectType *= *Image", ".mha .mhd", "read it with SimpleITK and save it as .npy"),
    ("ICS", rb"..ics_version", ".ics .ids", BIO_FORMATS),
    ("Interfile", rb"!INTERFILE", ".hs .hv .h33", "read its data file with numpy.fromfile and save it as .npy"),
    ("XISF", rb"XISF0100", ".xisf", "save it as FITS in PixInsight or Siril"),
    ("SER video", rb"LUCAM-RECORDER", ".ser", "convert it to FITS with Siril"),
    ("camera raw", rb"FUJIFILMCCD|IIR[OS]|IIU\0|....ftypcrx", "", "develop it to linear TIFF: dcraw -4 -T FILE"),
    ("HEIF or AVIF", rb"....ftyp(hei|mif1|avif)", "", "convert it with ImageMagick: magick FILE out.png"),
    ("JPEG 2000", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "", "convert it with ImageMagick: magick FILE out.tif"),
    ("OpenEXR", rb"v/1\x01", "", "convert it with OpenImageIO: oiiotool FILE -o out.tif"),
    ("video", rb"....ftyp|RIFF....AVI |\x1aE\xdf\xa3", "", "split it into a folder: ffmpeg -i FILE frames/%05d.png"),
    ("PDF", rb"%PDF-", "", "take its pictures out with pdfimages -png"),
    ("pickled Python", rb"\x80[\x02-\x05]", ".pkl .pt .pth", "loading it could run code; save the array as .npy"),
    ("headerless", None, ".raw .vol .bin", "read it with numpy.fromfile, reshape it and save it as .npy"),
)


def advice(path: Path, start: bytes, by_name: bool = True) -> str | None:
    """What to say of a file in one of these formats, known by its first bytes or, if `by_name`, its extension."""
    for name, signature, suffixes, remedy in FORMATS:
        named = by_name and path.name.lower().endswith(tuple(suffixes.split()))
        if named or (signature and re.match(signature, start, re.DOTALL)):
            return f"is a {name} file, which is not read; {remedy}".replace(
                "is a ", "is an " if name[0] in "AEIO" else "is a ", 1
            )
    return None
