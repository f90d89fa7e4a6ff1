"""Trials of what real animals need: `placebo` and `planted` on real tracks, and `states` on simulated ones."""
