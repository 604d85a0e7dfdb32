"""From settled choices to a fitted field, and what can be said of it."""
