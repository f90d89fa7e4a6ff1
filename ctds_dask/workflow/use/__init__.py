"""Relative use: how much more of its time an animal spends in one habitat than in another, and why."""
