"""Run these from a clone. Devito installs a package of the same name, which a bare folder would lose to."""
