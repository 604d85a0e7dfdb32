"""What a user is told of a fit: its summary, its warnings and its hints."""
