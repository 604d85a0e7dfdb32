"""From a model to its posterior: choosing what is open, reweighting, and checking the result."""
