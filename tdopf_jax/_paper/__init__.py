"""The reproduction of the paper's tables, and its report."""
