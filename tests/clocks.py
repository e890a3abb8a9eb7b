"""Time that a test drives."""

import itertools

from pyomo_simpsa.search.parameters import Parameters


def ticking(seconds, **others):
    """Parameters whose clock advances by this much each time that it is read."""
    return Parameters(read_time=itertools.count(0.0, seconds).__next__, **others)
