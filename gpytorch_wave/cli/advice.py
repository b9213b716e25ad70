"""What to do about each doubt, in the command's own flags. A doubt whose sentence says it all has no entry."""

_RESPONSE = "Give --response FILE, or --response auto."
_MORE_DATA = "Add sensors, or give what you know: --speed, --delay, --region."
_OTHER_MODEL = "Look at traces.png. Try --delay auto, --gains, other --sources or a shorter --window."

ADVICE = {
    "absorbed_response": "Give --response FILE, if the profile matters.",
    "assumed_start": "Give --delay auto if the start is unknown.",
    "band_passed": _RESPONSE,
    "center_on_bound": "Widen --region, and check its unit.",
    "coarse_lattice": "Give a smaller --region, or a --spacing.",
    "correlated_residuals": _OTHER_MODEL,
    "cut_off": "Widen --region.",
    "dead": "Check those channels. With a column a sensor and listed positions, a - in --columns leaves one out.",
    "estimated_response": "Measure the response and give --response FILE, if levels matter.",
    "faint_source": "Ask for fewer --sources, and check --window and --delay.",
    "flat_array": "Give a --region on one side, flat if the source's plane is known, or add sensors elsewhere.",
    "inverted": "Check the wiring.",
    "late_recording": "Give --delay T, or --delay auto.",
    "loose_center": _MORE_DATA,
    "loose_speed": _MORE_DATA,
    "loose_timing": "Give --speed or --delay.",
    "misfit": _OTHER_MODEL,
    "no_source": "Check the positions and --window, and try --delay auto.",
    "not_a_pulse": "Give --sources signal.",
    "open_range": "Rely on the direction. For the range, give --speed and --delay, or widen the array.",
    "rival": "Rule one out with --region or --speed, or add sensors.",
    "round_array": "Give --speed LOW:HIGH, even loosely.",
    "speed_on_bound": "Widen --speed LOW:HIGH, and check its unit.",
    "spikes": "For many spikes, give --likelihood student_t.",
    "swapped": "Exchange the two channels, or their positions.",
    "unresolved": "Record at a higher sample rate.",
    "wrong_delay": "Give --delay auto if the start is unknown.",
}
