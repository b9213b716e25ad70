"""From a proposed scene to the nearest optimum of its evidence, and the judge of finished scenes."""
