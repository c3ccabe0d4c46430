"""DeltaVision stacks, which come from widefield microscopes and name their objective by a number."""

from torchmm.io.calibration import Channel, Spacing, immersion_index, positive
from torchmm.io.raw import raw_array
from torchmm.io.stored import Request, Stored, Unusable, optional

HEADER_BYTES = 1024


def read(request: Request) -> Stored:
    library = optional("mrc", "reading DeltaVision")
    try:
        file = library.DVFile(request.path)
    except ValueError as error:
        if "mmap length" in str(error):
            raise Unusable("is truncated: it ends before its image does") from error
        raise
    with file:
        header, frames, dtype = file.hdr, file.ext_hdr, file.dtype
        sizes = {letter: max(length, 1) for letter, length in file.sizes.items()}
    axes = "".join(letter for letter, length in sizes.items() if length > 1 or letter in "YX")
    values = raw_array(request.path, HEADER_BYTES + header.ext_hdr_len, [sizes[letter] for letter in axes], dtype)
    stored = Stored(values, axes, spacing=Spacing.of("µm", Z=header.dz, Y=header.dy, X=header.dx), is_bottom_up=True)
    if frames and sizes["T"] > 1 and header.n_ints == 8 and header.n_floats >= 14:
        stride = {"CTZ": sizes["Z"]}.get(header.sequence_order, sizes["Z"] * sizes["C"])
        first, last = (frames.frame(step * stride).timeStampSeconds for step in (0, sizes["T"] - 1))
        stored.time_step = positive((last - first) / (sizes["T"] - 1))
    lens = optional("mrc.lenses", "reading DeltaVision").D.get(header.lens_num, {})
    na, index = positive(lens.get("lensNA")), immersion_index(lens.get("immersion"))
    waves = [getattr(header, f"wave{number + 1}", 0) for number in range(sizes["C"])]
    stored.channels = [
        Channel(f"{wave} nm" * (wave > 0), "widefield", na, index, positive(wave, 1e-3)) for wave in waves
    ]
    with request.path.open("rb") as contents:
        if b"DECON3D" in contents.read(HEADER_BYTES):
            stored.notes.append("its header says that it has been deconvolved already; the raw file would do better")
    return stored
