"""Controls, costs and limits; the swarm; the polish."""
