"""Compiled loops over a design's rows, which may call each other."""
