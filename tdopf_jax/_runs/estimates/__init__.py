"""What a sweep's counts say: chances and quantiles, with their intervals."""
