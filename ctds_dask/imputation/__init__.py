"""Fixes to continuous paths."""
