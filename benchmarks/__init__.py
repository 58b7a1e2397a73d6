"""Speed, memory and quality measurements. See docs/benchmarks.md."""
