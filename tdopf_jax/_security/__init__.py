"""Contingencies, the criteria of security, the assessment of a state, and the screen."""
