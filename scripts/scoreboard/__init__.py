"""Seeded problems with known answers, and the peers that the untuned calls are scored against."""
