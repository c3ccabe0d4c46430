"""Deblurring: how its arguments are loaded and checked, its model, and the corrections that it offers."""
