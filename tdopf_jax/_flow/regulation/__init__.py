"""Automatic controls and voltage-dependent loads, as one outer loop round plain power flows.

Every solver path therefore has them from this one source.
"""
