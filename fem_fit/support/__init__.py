"""Small helpers that every stage of a fit uses."""
