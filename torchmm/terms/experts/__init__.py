"""The learned prior."""

from ._term import FieldOfExperts

__all__ = ["FieldOfExperts"]
