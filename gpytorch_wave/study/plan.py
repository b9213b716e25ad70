"""The size of the study, and the paper's own figures."""

from dataclasses import dataclass

CASES = ("ring", "mix")
SENSOR_COUNTS = (3, 5, 10, 15, 20, 25, 30)
NORMS = {"L1": 1.0, "L2": 2.0, "Linf": float("inf")}
SYMBOLS = {"position": "u0", "velocity": "v0"}


@dataclass(frozen=True)
class Plan:
    """The defaults are the paper's.

    Attributes:
        cells: The simulation's cells along each side of the unit cube.
        layouts: How many layouts of 30 sensors the sensitivity study uses.
        sensor_counts: The numbers of sensors tried.
        error_spacing: The step of the grid on which errors are summed.
    """

    cells: int = 230
    layouts: int = 40
    sensor_counts: tuple[int, ...] = SENSOR_COUNTS
    error_spacing: float = 0.01

    @classmethod
    def quick(cls) -> "Plan":
        return cls(cells=96, layouts=4, sensor_counts=(10, 30), error_spacing=0.025)


# Tables 1 and 2, one entry for each of SENSOR_COUNTS.
PUBLISHED = {
    "ring": {
        "speed error": (0.084, 0.004, 0.005, 0.005, 0.006, 0.001, 0.004),
        "noise variance": (0.917, 0.879, 0.93, 0.99, 0.361, 0.988, 0.377),
        "u0 centre error": (0.204, 0.003, 0.004, 0.008, 0.003, 0.004, 0.015),
        "u0 radius": (0.386, 0.432, 0.462, 0.431, 0.414, 0.471, 0.452),
        "u0 L1": (1.275, 0.157, 0.128, 0.168, 0.11, 0.103, 0.248),
        "u0 L2": (1.056, 0.095, 0.082, 0.124, 0.088, 0.064, 0.213),
        "u0 Linf": (1.037, 0.132, 0.128, 0.198, 0.136, 0.101, 0.321),
    },
    "mix": {
        "speed error": (0.165, 0.156, 0.028, 0.036, 0.042, 0.011, 0.04),
        "noise variance": (0.0178, 0.0184, 0.0188, 0.0161, 0.0187, 0.0145, 0.0116),
        "u0 centre error": (0.163, 0.144, 0.013, 0.024, 0.023, 0.033, 0.015),
        "u0 radius": (0.4, 0.274, 0.384, 0.309, 0.352, 0.286, 0.313),
        "u0 L1": (2.414, 1.676, 0.243, 0.311, 0.358, 0.315, 0.317),
        "u0 L2": (1.276, 1.053, 0.174, 0.223, 0.228, 0.261, 0.205),
        "u0 Linf": (0.732, 0.608, 0.136, 0.174, 0.231, 0.212, 0.228),
        "v0 centre error": (0.163, 0.18, 0.035, 0.028, 0.037, 0.006, 0.05),
        "v0 radius": (0.252, 0.166, 0.313, 0.356, 0.348, 0.266, 0.339),
        "v0 L1": (2.865, 2.796, 1.315, 1.42, 1.51, 0.645, 9.784),
        "v0 L2": (1.492, 1.812, 0.694, 0.616, 0.736, 0.284, 35.75),
        "v0 Linf": (1.083, 1.608, 0.817, 0.763, 0.845, 0.635, 2416.682),
    },
}

# The sensitivity study's radius, Matérn lengthscale in r² and variance for each source.
FIXED_PRIORS = {"ring": [(0.3, 0.03, 4.0)], "mix": [(0.3, 0.06, 3.0), (0.15, 0.025, 3.5)]}
