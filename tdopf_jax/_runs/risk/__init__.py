"""The cheapest dispatch whose chance of being insecure is within a stated risk."""
