"""The solve measures lengths in bins. Given a bin's width, the user's values are per unit of that width."""

from dataclasses import replace

from .._request import Request


def in_bins(request: Request, spacing: float) -> Request:
    """With whatever is in the image's units converted to the solve's."""
    if spacing == 1:
        return request
    lower, upper, eps = (None if value is None else value * spacing for value in (*request.bounds, request.eps))
    watch = request.callback
    callback = None if watch is None else lambda x, status: watch(x / spacing, status)
    return replace(request, bounds=(lower, upper), eps=eps, callback=callback)
