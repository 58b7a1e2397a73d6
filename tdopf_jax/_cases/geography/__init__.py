"""Where the buses and the lines are: the files that say so, and the checks on them."""
