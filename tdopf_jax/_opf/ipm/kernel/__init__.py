"""The method's CPU kernel, and the generator that writes most of it from the JAX source."""
