"""What the imaging calls return: an optimizer's result, and the settings that led to it."""

from dataclasses import dataclass, field

from torch import Tensor

from ..solve import Result
from ..terms import Term


@dataclass(kw_only=True)
class ImagingResult(Result):
    """A `Result` whose `x` is the image. Passing `prior` to `center` back as arguments gives the same image.

    Attributes:
        prior: the prior's name, the term that was passed, or None.
        weight: the prior's weight; None unless the prior is a name.
        eps: the prior's scale, in the image's units; None where it has none.
        noise: "poisson" or "gaussian".
        gain: data units for each photon; 1 for Gaussian noise.
        center: the bin of the rotation axis; None for deconvolution.
        prediction: the data that the image explains, in the input's shape and units.
        notes: what was assumed, in short sentences.
    """

    prior: str | Term | None
    weight: float | None
    eps: float | None
    noise: str
    gain: float
    center: float | None
    prediction: Tensor = field(repr=False)
    notes: list[str]
