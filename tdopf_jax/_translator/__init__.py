"""JAX functions as C++, so that the kernels' physics and methods are written once, in Python.

`interpreter.py` turns a jaxpr into the simplified `expressions.py`. From those, `scalars.py` writes
a function of numbers, and `arrays.py` one of whole arrays.
"""
