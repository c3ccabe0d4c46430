"""Choosing a prior and its weight from the data, for deblurring and tomography alike."""
