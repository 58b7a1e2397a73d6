"""Gridded weather files, and the scenarios that they give a network."""
