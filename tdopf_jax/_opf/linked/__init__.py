"""One dispatch over several periods, which ramps, stores and heat tie together."""
