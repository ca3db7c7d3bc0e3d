"""Plans for when the distribution itself is in doubt."""
