"""How a program is solved, under the names of the literature. No algorithm knows which method called it."""
