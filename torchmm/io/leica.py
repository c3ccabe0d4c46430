"""Leica's LIF: a project of named series."""

from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from torchmm.io.calibration import Channel, Spacing, convert, immersion_index, microscope_mode, positive
from torchmm.io.lazy import Lazy
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Stored, Unusable, first_series, optional

DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}


def read(request: Request) -> Stored:
    with optional("liffile", "reading LIF").LifFile(request.path) as file:
        images = [image for image in file.images if not image.is_flim]
        try:
            blocks = [image.memory_block for image in images]
        except (KeyError, IndexError) as error:
            raise Unusable("is truncated: it ends before its images do") from error
        if any(block.offset + block.size > request.path.stat().st_size for block in blocks):
            raise Unusable("is truncated: it ends before its images do")
        number, notes = first_series(request.key, [image.name for image in images], "series")
        image = images[number]
        axes = "".join(name if name in tuple("TCZYXSM") else "U" for name in image.dims)
        stored = Stored(_values(request, image), axes, notes=notes, key=str(number))
    stored.siblings = [str(other) for other in range(len(images)) if other != number]
    sizes = {}
    for each in image.xml_element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        # The length runs from the first sample to the last.
        if (letter := DIMENSIONS.get(each.get("DimID"))) and (count := int(each.get("NumberOfElements"))) > 1:
            step = abs(float(each.get("Length", 0))) / (count - 1)
            sizes[letter] = convert(step, each.get("Unit"), "s" if letter == "T" else "µm")
    stored.time_step = sizes.pop("T", None)
    stored.spacing, stored.channels = Spacing.of("µm", **sizes), _channels(image.xml_element, image.sizes.get("C", 1))
    return stored


def _values(request: Request, image: Any) -> Lazy:
    block = image.memory_block
    if block.offset > 0 and block.size < image.nbytes:  # the library would fill the rest with zeros
        raise Unusable("is truncated: its acquisition was stopped, so export the frames that it has from LAS X")
    if "S" in image.dims or block.offset <= 0 or block.size != image.nbytes:  # colours may be reversed, rows padded
        request.admit(image.shape, image.dtype)
        return Lazy.of(image.asarray())
    return raw_array(request.path, block.offset, image.shape, np.dtype(image.dtype).newbyteorder("<"))


def _channels(xml: Element, count: int) -> list[Channel]:
    """A confocal's channels are its active detectors, scan after scan if they were taken in sequence."""
    scans = xml.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition")
    main = xml.findall(".//Attachment/ATLConfocalSettingDefinition")
    camera = xml.findall(".//Attachment/ATLCameraSettingDefinition")
    lens = next((each.attrib for each in main + camera), {})
    na = positive(lens.get("NumericalAperture"))
    index = positive(lens.get("RefractionIndex")) or immersion_index(lens.get("Immersion"))
    channels = []
    for scan in scans or main:
        mode = "STED" if scan.get("IsSTEDActive") == "1" else "confocal"
        lasers = [each for each in scan.iter("LaserLineSetting") if positive(each.get("IntensityDev"))]
        lines = [positive(each.get("LaserLine"), 1e-3) or 0 for each in lasers]
        bands = {band.get("Channel"): band for each in (*main, scan) for band in each.iter("MultiBand")}
        # The file gives the pinhole in the Airy units of one wavelength, whatever the channel's.
        reference = positive(lens.get("EmissionWavelengthForPinholeAiryCalculation"), 1e-3)
        pinhole = positive(scan.get("PinholeAiry") or lens.get("PinholeAiry"))
        for detector in (each for each in scan.iter("Detector") if each.get("IsActive") == "1"):
            band = bands.get(detector.get("Channel"), Element("none"))
            low, high = (positive(band.get(side), 1e-3) for side in ("LeftWorld", "RightWorld"))
            name = band.get("DyeName", "").removeprefix("Leica/") or detector.get("Name", "")
            if not (low and high):
                channels.append(Channel(name, microscope_mode(name.replace("Trans", "transmit")), na, index))
                continue
            emission, excitation = (low + high) / 2, max((line for line in lines if line < low), default=None)
            own = pinhole and pinhole * (reference or emission) / emission
            channels.append(Channel(name, mode, na, index, emission, excitation, own))
    for each in (info for setting in camera for info in setting.iter("WideFieldChannelInfo")):
        name = each.get("UserDefName") or each.get("FluoCubeName", "")
        channels.append(Channel(name, "widefield", na, index, positive(each.get("EmissionWavelength"), 1e-3)))
    unknown = Channel("", "confocal" if main else "widefield" if camera else None, na, index)
    return channels if len(channels) == count else [unknown] * count
