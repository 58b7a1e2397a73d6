"""Batched, differentiable temperature-dependent AC power flow, and secure dispatch on top of it."""
