"""Tomography: how a scan is loaded and checked, the models of its beams, and the corrections that they offer."""
