"""Draws from the posterior: the fitted field plus its solver's response to random loads."""
