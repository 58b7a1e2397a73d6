import numpy as np
import pytest


def approx(expected, **tolerances):
    """`pytest.approx` does not take a JAX array."""
    return pytest.approx(np.asarray(expected).tolist(), **tolerances)
