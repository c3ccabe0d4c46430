"""The sections of scripts/quality.py. Each is a function of the parsed flags that prints its tables."""
