"""Draws of β given one path, and diagnostics of many such draws."""
