"""The numbers by which the solvers steer and stop. The kernels' copies are generated."""

FAR_MISMATCH = 0.1
"""A lane is far from its solution until its power mismatch first falls to this, in p.u."""
FAR_HEAT = 0.2
"""A heat residual above this is too large for Newton's linear model.

In a far lane, such a branch keeps its temperature. Its current is not yet the real one, and
following that heat can lead to the hot, low-voltage root. Any other lane settles: before its next
step, each temperature is put at its heat balance for the present voltages.
"""
SETTLING_STEPS = 8
"""The most steps in which a temperature is settled."""
PATIENCE = 4
"""Newton's method has diverged after so many steps in a row above the least mismatch so far."""
HOT_PATIENCE = 3
"""The same in a lane that has had to settle, where a mismatch that rises is the sign of runaway.

A settled branch's current levels off as its voltage drop grows. Newton's method climbs such a curve
steadily to a solution, and is thrown far off if there is none.
"""
COLD_TOLERANCE = 1e-4
"""The mismatch to which the attempt with fixed resistances is solved. It only finds a start."""
ROUNDING_STEP = 1e3
"""A step of fewer machine epsilons than this is no more than rounding error.

If such a step fails to halve a small mismatch, the lane is as well solved as it can be.
"""
ROUNDING_MISMATCH = 1e3
"""For that test, a mismatch is small if it is under this many square roots of machine epsilon."""

ANCHOR_TOLERANCE = 1e-5
"""The mismatch to which an anchor is solved. It can be loose, since an anchor is only a start."""
ANCHOR_STEPS = 20
"""The most Newton steps in solving an anchor."""
MOST_CHORD_STEPS = 18
"""The most steps on the anchor's factors. A scenario that needs more is left to Newton's method."""
CHORD_PATIENCE = 3
"""A scenario whose least mismatch has not halved in so many chord steps is left to Newton's too."""
FIRST_JUDGED_STEP = 4
"""From this chord step on, a scenario goes on only if its mismatch falls fast enough."""
PROMISING_STEPS = 13
"""Fast enough means that, at its present rate, it would reach `PROMISING_MISMATCH` by this step."""
PROMISING_MISMATCH = 1e-8
"""The mismatch, in p.u., that a scenario must be on course to reach by `PROMISING_STEPS`."""
SLOW_FALL = 0.04
"""A lane gets Anderson's acceleration if a step leaves more than this share of its mismatch."""
LEAST_MIXING = -1.5
"""The least weight in Anderson's acceleration. It cancels a rate of convergence of 0.6."""
MOST_MIXING = 0.5
"""The greatest weight in Anderson's acceleration. It cancels a rate of convergence of -1."""
