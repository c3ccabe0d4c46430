"""`--psf auto`: each channel's PSF from the optics that the file states and the flags overrule."""

from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torchmm.cli.console import Refusal
from torchmm.cli.job import Job, naming_the_source
from torchmm.io.calibration import Channel
from torchmm.io.stored import Stored

NEEDED = {
    "na": "the numerical aperture (--na)",
    "wavelength": "the emission wavelength (--wavelength, in nm)",
    "immersion_index": "the immersion medium (--immersion air, water, glycerol, oil or an index)",
}
MODEL_FLAGS = ("mode", *NEEDED, "excitation", "pinhole", "sample_index", "depth", "sheet_thickness")
HIGHEST_DRY_NA, HIGHEST_WATER_NA = 0.95, 1.3


def model(job: Job, image: Stored, letters: str, lengths: list[int], channels: int) -> list[np.ndarray]:
    """A PSF for each channel, with the axes `letters`, along which the image has these `lengths`."""
    import torch

    from torchmm import psf

    sizes, flags = image.spacing.to("µm"), job.flags
    stated = image.channels if len(image.channels) == channels else [*image.channels, Channel()][:1] * channels
    optics = [_overruled(channel, flags, number, channels) for number, channel in enumerate(stated)]
    assumed = sorted({note for each in optics for note in _assume(each)})
    missing = [what for name, what in NEEDED.items() if any(name not in each for each in optics)]
    if not set(letters) <= set(sizes):
        missing.append(f"the voxel size (--spacing {','.join(letters)}, in micrometres)")
    if missing:
        raise Refusal(f"{flags.input}: --psf auto needs what the file does not state: {'; '.join(missing)}")
    # A section through the sample takes the same section through the PSF.
    own = "ZYX" if "Z" in letters else "YX"
    spacing = [sizes.get(letter) or sizes.get("X") or sizes.get("Y") or sizes["Z"] for letter in own]
    job.notes.append(f"--psf auto: voxels of {' x '.join(f'{sizes[each]:.4g}' for each in letters)} µm ({letters})")
    kernels = []
    for number, (channel, each) in enumerate(zip(stated, optics, strict=True)):
        name = f"channel {number}" + f" ({channel.name})" * bool(channel.name)
        if each["mode"] not in ("widefield", "confocal", "lightsheet"):
            advice = "measure it (--psf beads:FILE), or name the nearest model with --mode"
            raise Refusal(f"{flags.input}: {name} is {each['mode']}, for which --psf auto has no model; {advice}")
        with naming_the_source({}, flags):
            values = psf.microscope(spacing=spacing, dtype=torch.float64, device="cpu", **each).numpy()
        # Light from farther away than the image is long joins no two of its voxels.
        reaches = [lengths[letters.index(letter)] - 1 if letter in letters else 0 for letter in own]
        values = values[
            tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for n, r in zip(values.shape, reaches, strict=True))
        ]
        order = [own.index(letter) for letter in letters + "".join(sorted(set(own) - set(letters)))]
        kernels.append(values.transpose(order).reshape([values.shape[axis] for axis in order[: len(letters)]]))
        job.notes.append(f"--psf auto: {name}: {_in_words(each)}")
    given = [name for name in MODEL_FLAGS if getattr(flags, name) is not None and hasattr(Channel, name)]
    if given:  # the result is to state the optics that made it
        image.channels = [replace(old, **{n: new[n] for n in given}) for old, new in zip(stated, optics, strict=True)]
    job.notes += [f"--psf auto: {note}" for note in assumed]
    return kernels


def _overruled(channel: Channel, flags: Namespace, number: int, count: int) -> dict[str, Any]:
    optics = {name: value for name, value in asdict(channel).items() if value is not None and name != "name"}
    for name in MODEL_FLAGS:
        if isinstance(value := getattr(flags, name), list):
            if len(value) not in (1, count):
                raise Refusal(f"--{name}: has {len(value)} values, but {flags.input} has {count} channel(s)")
            value = value[number % len(value)]
        if value is not None:
            optics[name] = value
    return optics


def _assume(optics: dict[str, Any]) -> list[str]:
    """Fill in what has a safe default, and say so."""
    na, notes = optics.get("na", 1), []
    defaults: dict[str, str | float] = {"mode": "confocal" if "pinhole" in optics else "widefield"}
    if optics.get("mode", defaults["mode"]) == "confocal":
        defaults["pinhole"] = 1
    if not HIGHEST_DRY_NA < na <= HIGHEST_WATER_NA:  # in between it may be any of four media
        defaults["immersion_index"] = 1.0 if na < 1 else 1.518
    for name, value in defaults.items():
        if name not in optics:
            optics[name] = value
            notes.append(f"assumed --{name.replace('_', '-')} {value}, as the file does not say")
    if optics["mode"] != "widefield" and "excitation" not in optics:
        notes.append("took the excitation's wavelength as the emission's; --excitation gives it")
    if "sample_index" in optics and "depth" not in optics:
        notes.append("assumed --depth 0, a sample at the coverslip")
    if "sample_index" not in optics:
        notes.append("assumed that the sample's index is the immersion's; else give --sample-index and --depth")
    return notes


def _in_words(optics: dict[str, Any]) -> str:
    words = [optics["mode"], f"NA {optics['na']:g}", f"immersion index {optics['immersion_index']:g}"]
    words.append(f"emission {1000 * optics['wavelength']:.0f} nm")
    if optics["mode"] != "widefield" and "excitation" in optics:
        words.append(f"excitation {1000 * optics['excitation']:.0f} nm")
    if optics["mode"] == "confocal":
        words.append(f"pinhole {optics['pinhole']:.2f} Airy units")
    if "sample_index" in optics:
        words.append(f"sample index {optics['sample_index']:g} at a depth of {optics.get('depth', 0):g} µm")
    return ", ".join(words)
