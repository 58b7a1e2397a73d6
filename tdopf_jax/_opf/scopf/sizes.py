"""The sizes at which the loop over outages changes its method, and when it stops.

A programme's size is its buses times its states, and an iteration's time is about in proportion.
"""

FEW_BUS_STATES = 400
"""So few are held from the start: the one solve takes less time than a second round would."""
MOST_BUS_STATES = 50_000
"""Past this, priced outages are held by the limits that matter, and not as whole networks. It just
admits case200_activ with every outage, the largest in `benchmarks.security priced`."""
BUS_STATES_A_ROUND = 4_500
"""What a round adds while outages are being dropped. Each round ends at its first conflict, so
more would mostly be solved in vain."""
MOST_ROUNDS = 200
"""Only against a loop that never settles."""
SETTLED = 1e-4
"""A share of the objective that is not worth another round."""
