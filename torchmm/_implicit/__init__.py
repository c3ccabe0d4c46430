"""Gradients of a minimum, from the conditions that hold there and not from the iterations that found it."""
