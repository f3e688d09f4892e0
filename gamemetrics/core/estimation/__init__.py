"""The objective, the search for its maximum, and mixing over subjects."""
