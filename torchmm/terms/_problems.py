"""Calling terms on a batch of independent problems, as the optimizer sees them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _Problems(threading.local):
    batch_dims = 0


PROBLEMS = _Problems()


@contextmanager
def separately(batch_dims: int) -> Iterator[None]:
    """In here, `term(x)` gives one loss for each problem, and no prior joins one problem to the next."""
    before, PROBLEMS.batch_dims = PROBLEMS.batch_dims, batch_dims
    try:
        yield
    finally:
        PROBLEMS.batch_dims = before
