"""The dispatch as one sparse nonlinear programme, made of a list of named constraints."""
