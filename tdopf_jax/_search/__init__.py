"""The search behind `solve`: the swarm, its polish, discrete steps and valve points."""
