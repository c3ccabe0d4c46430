"""What a picture's file says about how its values encode light."""

import struct
from typing import Any


def declared_gamma(picture: Any) -> str | float | None:
    """Of a Pillow picture: "srgb", an exponent, or None if it does not say that it is a photograph."""
    if profile := picture.info.get("icc_profile"):
        return gamma_of_profile(profile)
    return "srgb" if picture.format in ("JPEG", "MPO") or "srgb" in picture.info else None


def gamma_of_profile(profile: bytes) -> str | float | None:
    """An ICC profile's tone curve: a power law as its exponent, a straight line as None, and any other as "srgb"."""
    try:
        (tags,) = struct.unpack_from(">I", profile, 128)
        places = dict(struct.iter_unpack(">4sI4x", profile[132 : 132 + 12 * tags]))
        start = places.get(b"gTRC") or places[b"kTRC"]
        kind, count = struct.unpack_from(">4s4xI", profile, start)
        if kind == b"para" and count == 0:
            exponent = struct.unpack_from(">i", profile, start + 12)[0] / 65536
        elif kind == b"curv" and count < 2:
            exponent = struct.unpack_from(">H", profile, start + 12)[0] / 256 if count else 1
        elif kind == b"curv":
            middle = struct.unpack_from(">H", profile, start + 12 + 2 * ((count - 1) // 2))[0] / 65535
            return None if abs(middle - (count - 1) // 2 / (count - 1)) < 0.02 else "srgb"
        else:
            return "srgb"
    except (struct.error, KeyError):
        return "srgb"
    return round(exponent, 3) if exponent > 1.02 else None
