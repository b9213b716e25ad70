"""Ways to find candidates. They may be as heuristic as they like, since they only add to what the judge compares."""
