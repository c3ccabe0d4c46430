"""From measured data to an image, with nothing to tune."""
