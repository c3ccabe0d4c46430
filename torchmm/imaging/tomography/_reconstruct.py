"""Tomography. The slices of a stack share one projector and one set of settings, and are solved in batches."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import count, one_of, positive_number, whole_number
from ...terms import Term
from .._arguments import counted, read_data, read_device
from .._fit import Fit
from .._memory import ARRAYS_IN_A_SOLVE, batch_size
from .._pilot import Pilot
from .._problem import Problem, line_integrals, split_into, typical
from .._request import is_auto, read_request
from .._result import ImagingResult
from .._run import run
from ._center import find_center
from ._fbp import fill_gaps, filtered_backprojection
from ._scan import Scan, read_scan
from ._scanner import Scanner, read_scanner

_SURVEYED = 16  # slices from which the centre and the object's extent are found
_SAMPLE = 2**16  # pixels on which settings are chosen, if one slice has fewer


def reconstruct(
    sinogram: Any,
    angles: Any,
    *,
    mode: str = "emission",
    size: int | None = None,
    center: float | str | None = None,
    flat: Any = None,
    dark: Any = 0,
    background: Any = 0,
    prior: str | Term | None = "auto",
    weight: float | str | None = "auto",
    eps: float | str | None = "auto",
    noise: str = "auto",
    gain: float | str = "auto",
    mask: Any = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    pixel_size: float = 1,
    slices: slice | range | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    **options: Any,
) -> ImagingResult:
    """Estimate an image x >= 0, or a stack of them, from projections. Lengths are in detector bins.

    Args:
        sinogram: (views, bins), or (views, slices, bins).
        angles: of the views, in degrees, in any order.
        mode: "emission" for counts A x + background; "transmission" for counts (flat − dark) exp(−A x) + dark +
            background; "linear" for line integrals.
        size: the image's side; by default the number of bins. It crops or widens the field.
        center: the bin of the rotation axis, "auto" to find it, or None for the detector's middle.
        flat: frames without the object, for transmission: a number, one frame, or a stack that is averaged.
        dark: frames without the beam, likewise.
        background: a number or a map of randoms or scatter, in the sinogram's units.
        prior: "tv", "huber", "rdp", "entropy", "roughness", a term, None, or "auto" to choose on held-out views.
        weight: the prior's, or "auto" to choose on held-out views. Given alone, it is that of "tv".
        eps: the prior's scale, in the image's units; "auto" takes it from the data.
        noise: "poisson", "gaussian", or "auto": Gaussian for line integrals and for emission with negative values.
        gain: the sinogram's units for each photon. It affects only the choice of prior and weight.
        mask: true where a measurement counts.
        source_distance: from the source to the axis. With `detector_distance`, it selects the fan beam.
        detector_distance: from the axis to the detector.
        pixel_size: the side of the image's pixels.
        slices: the part of a stack to solve. Automatic settings still come from the whole stack.
        seed: of the choice of held-out views.
        device: where to solve. The result is on the sinogram's device.
        options: those of `minimize`, such as `tol`, `max_iter`, `bounds`, `callback` and `progress`.

    Returns:
        An `ImagingResult` whose `x` is (size, size) or (slices, size, size).
    """
    request = read_request(prior, weight, eps, noise, gain, seed, options)
    one_of(mode, "mode", ("emission", "transmission", "linear"))
    data, notes = read_data(sinogram, "sinogram"), list[str]()
    if data.ndim not in (2, 3):
        raise ValueError(f"sinogram must be (views, bins) or (views, slices, bins), not of shape {tuple(data.shape)}")
    scanner = read_scanner(angles, tuple(data.shape), pixel_size, source_distance, detector_distance)
    size = scanner.bins if size is None else whole_number(size, "size")
    center, chosen = _center(center, scanner.bins), _chosen(slices, data)
    scan = read_scan(data, sinogram, mode, request.noise, flat, dark, background, mask, notes)

    job = _Tomography(scan, scanner, size, center, chosen, read_device(device, data), notes)
    result = run(job, request)
    result.center = job.center
    result.x = job.image[0] if chosen is None else job.image
    result.prediction = job.prediction[0] if chosen is None else job.prediction.transpose(0, 1)
    return result


class _Tomography:
    """The `Job` of a scan. `chosen` is None for a single slice, and `center` None if it is to be found."""

    psf: Tensor | None = None

    def __init__(
        self,
        scan: Scan,
        scanner: Scanner,
        size: int,
        center: float | None,
        chosen: range | None,
        device: torch.device,
        notes: list[str],
    ) -> None:
        self.scan, self.size, self.chosen, self.device = scan, size, chosen, device
        self.notes, self.noise = notes, scan.noise
        self.warnings, self.calibration = list[str](), dict[str, Any]()
        self.views = torch.from_numpy(np.argsort(scanner.angles, kind="stable"))
        self.scanner = replace(scanner, angles=scanner.angles[self.views.numpy()])
        total, views, bins = scan.data.shape
        self.surveyed = [(part.start + part.stop) // 2 for part in split_into(total, -(-total // _SURVEYED))]
        few = scan.select(self.surveyed, self.views, torch.device("cpu"))
        lines = fill_gaps(line_integrals(few.data, few.background, few.blank), few.mask).double()
        self.energies = lines.flatten(1).var(1, correction=0)
        self.center = find_center(lines.numpy(), self.scanner, notes) if center is None else center
        self.field = self.scanner.field(size, self.center, lines.numpy())

        number = 1 if chosen is None else len(chosen)
        each = ARRAYS_IN_A_SOLVE * scan.data.itemsize * (self.field**2 + views * bins // 2)
        results = scan.data.itemsize * number * (size**2 + views * bins)
        subject = f"size {size}, for {number} slice(s) of {views} views,"
        self.parts: list[Any] = split_into(number, batch_size(each, results, device, scan.data.device, subject))
        self.image = scan.data.new_zeros(number, size, size)
        self.prediction = scan.data.new_zeros(number, views, bins)
        self.projector = self.scanner.projector(self.field, self.center)
        # No image explains a count on a ray that misses the field.
        self.hits = self.projector(torch.ones(self.field, self.field, dtype=scan.data.dtype, device=device)) > 0
        if self.field > size:
            notes.append(f"The object reaches beyond {size} pixels, so {self.field} were solved for and cropped.")

    def calibrate(self, pilot: Pilot) -> None:
        pass

    def diagnose(self, fit: Fit, pilot: Pilot) -> str:
        return "Check the angles and the center."

    def problem(self, part: Any) -> Problem:
        return self._problem(0, 0) if self.chosen is None else self._problem(list(self.chosen[part]), part)

    def sample(self) -> Problem:
        """A few slices with the stack's typical contrast."""
        if self.chosen is None:
            return self._problem(0, 0)
        slices = [self.surveyed[index] for index in typical(self.energies, min(4, max(1, _SAMPLE // self.field**2)))]
        wanted = all(index in self.chosen for index in slices)
        return self._problem(slices, [self.chosen.index(index) for index in slices] if wanted else None)

    def record(self, problem: Problem, x: Tensor) -> None:
        home = self.image.device
        self.image[problem.place] = problem.window(x).to(home)
        prediction = problem.predict(x).to(home) - self.scan.shift
        self.prediction[problem.place] = prediction.index_select(-2, self.views.argsort().to(home))

    def _problem(self, slices: Any, place: Any) -> Problem:
        scan = self.scan.select(slices, self.views, self.device)
        mask = scan.mask
        if count(~self.hits):
            mask = self.hits.expand_as(scan.data) if mask is None else mask & self.hits
        data, background, batch_dims = counted(scan.data, mask), scan.background, scan.data.ndim - 2
        return Problem(
            data, mask, background, self.projector, self._guess, self.noise, batch_dims, self._window, place, scan.blank
        )

    def _guess(self, problem: Problem) -> Tensor:
        lines = fill_gaps(line_integrals(problem.data, problem.background, problem.blank), problem.mask)
        start = filtered_backprojection(lines, self.projector, self.scanner.angles, self.scanner.pixel_size)
        is_emission = problem.blank is None and self.noise == "poisson"  # where each count needs light on its ray
        return start.clamp_(min=start.abs().mean((-2, -1), keepdim=True) * (is_emission / 100))

    def _window(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [(self.size - self.field) // 2] * 4)


def _center(center: Any, bins: int) -> float | None:
    if center is None or is_auto(center):
        return (bins - 1) / 2 if center is None else None
    try:
        position = positive_number(center, "center", zero_allowed=True)
    except ValueError:
        position = bins
    if position > bins - 1:
        raise ValueError(f"center must be 'auto', None or a bin from 0 to {bins - 1}, not {center!r}")
    return position


def _chosen(slices: Any, data: Tensor) -> range | None:
    if data.ndim == 2:
        if slices is not None:
            raise ValueError(f"slices is for a stack (views, slices, bins), but the sinogram is {tuple(data.shape)}")
        return None
    every = range(data.shape[1])
    if slices is None or isinstance(slices, slice):
        return every if slices is None else every[slices]
    if not isinstance(slices, range):
        raise TypeError(f"slices must be a slice or a range, not {type(slices).__name__}")
    if slices and not (slices[0] in every and slices[-1] in every):
        raise ValueError(f"slices is {slices}, but the stack has {len(every)} slices")
    return slices
