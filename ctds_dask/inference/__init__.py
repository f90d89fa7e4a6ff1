"""Estimates from a design."""
