"""The dispatch problem, the interior-point method, and the loop over outages."""
