"""Finding sources that have a centre: the global search, and the climb to the optimum."""
