"""The branch law and the thermal models: pure, element-wise, and written once."""
