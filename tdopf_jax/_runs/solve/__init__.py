"""The job of `solve`: trials of the swarm, and the polish of the best."""
