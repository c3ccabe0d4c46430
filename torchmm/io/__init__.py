"""Files in and out, for the command line. Nothing here is public, and nothing imports torch."""
