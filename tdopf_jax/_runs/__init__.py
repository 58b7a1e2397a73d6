"""Blocks of trials or scenarios, devices and workers, and result files."""
