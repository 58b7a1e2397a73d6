"""The C++ source of the CPU kernel, and the generator of its physics."""
