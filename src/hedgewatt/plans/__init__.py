"""Plans, and how they are saved."""
