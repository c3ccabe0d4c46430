"""Cone-beam scans, whose slices cannot be solved apart. The data keep the layout (detector rows, views, bins)."""
