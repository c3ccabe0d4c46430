"""A majorize-minimize optimizer for image reconstruction."""
