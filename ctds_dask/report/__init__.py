"""A run in words, figures and one page."""
