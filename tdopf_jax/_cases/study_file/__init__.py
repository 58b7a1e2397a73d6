"""Study files in TOML, and the CSV files of values by branch that they name."""
