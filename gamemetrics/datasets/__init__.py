"""Small simulated examples, and figures published in the five papers."""
