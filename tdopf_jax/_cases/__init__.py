"""Files in and out, and their validation."""
