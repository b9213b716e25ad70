"""From a stock base kernel on a radial profile to the prior of a spline."""
