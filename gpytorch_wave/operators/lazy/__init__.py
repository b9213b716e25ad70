"""The solver for many weights, which knows the features by their products alone."""
