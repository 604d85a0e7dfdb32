"""Fits under a physical law, in the space of its finite-element solutions."""
