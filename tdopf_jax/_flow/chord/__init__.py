"""The chord method on the JAX path: a batch takes its steps on one scenario's factors."""
