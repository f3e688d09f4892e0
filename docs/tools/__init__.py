"""What builds and checks the manual. CONTRIBUTING.md says how to write a page."""
