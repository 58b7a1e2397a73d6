"""The sizes at which the loop over outages changes its method, and when it stops.

A programme's size is its buses times its states, and an iteration's time is about in proportion.
"""

FEW_BUS_STATES = 400
"""Up to this, every outage is held from the start: one solve is quicker than a second round."""
WHOLE_BUS_STATES = 20_000
"""Past this, outages are held by cuts. Below it, whole networks are exact in a few solves, where
cuts can take dozens of rounds."""
ROUGH_BUS_STATES = 5_000
"""The same where any dispatch that holds will do, since cuts soon find one."""
CHEAP_BUS_STATES = 200_000
"""With no more in all the outages, a round is so quick that the rounds go to finer tolerances."""
STATES_LIKE_A_ROUND = 2500
"""Solving so many states takes about as long as the rest of a round."""
MOST_BUS_STATES = 50_000
"""Beside the cuts, there is so much room for whole networks of outages that are near collapse."""
MOST_CONTROL_STATES = 7_000
"""Those networks are tied together by the controls, so controls times states are limited too."""
LEAST_ROOM = 2
"""There is room for so many such networks, however large the grid is."""
MOST_ITERATIONS = 120
"""For one round's solve. One that needs more is crawling along a negative curvature."""
NEARBY_ITERATIONS = 40
"""The same for a start at the outages' own power flows, while a flat start is still to be tried."""
MOST_ROUNDS = 200
"""This only guards against a loop that never settles."""
SETTLED = 1e-4
"""A share of the objective that is not worth a few more rounds."""


def iterations_to_find_flow(buses: int) -> int:
    """For a solve that only looks for some power flow. On a large grid a failure is dear."""
    return min(max(300_000 // buses, MOST_ITERATIONS // 2), MOST_ITERATIONS)
