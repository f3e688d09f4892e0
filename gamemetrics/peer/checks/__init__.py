"""What a fit checks: its size, identification, and the first period."""
