"""The weather along a line: its spans, the sun on them, and the line that they make together."""
