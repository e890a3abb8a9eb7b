"""A compiled branch and bound for the moves' MILPs. It only proposes points: no bound rests on it."""
