"""A run's scenarios: the rows of a file, and random draws on top of them."""
