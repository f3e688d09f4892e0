"""The user's table: formulas, histories, clusters and choices in games."""
