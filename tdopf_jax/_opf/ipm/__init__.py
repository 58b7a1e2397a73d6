"""A sparse primal-dual interior-point method for the heated AC OPF, written once in JAX."""
