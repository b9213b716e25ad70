"""What to do about each doubt, in the command's own flags. A doubt whose sentence says it all has no entry."""

import argparse
import re

# In brackets are alternatives. One that names a flag is left out if the user has given that flag.
_RESPONSE = "Give --response FILE, or --response auto."
_MORE_DATA = "Try [more sensors | --speed | --delay T | --region]."
_OTHER_MODEL = "Look at traces.png. Try [--delay auto | --gains | other --sources | a shorter --window]."
ADVICE = {
    "absorbed_response": "Give --response FILE, if the profile matters.",
    "assumed_start": "Give --delay auto if the start is unknown.",
    "band_passed": _RESPONSE,
    "center_on_bound": "Widen --region, and check its unit.",
    "clipped": "Record at a lower gain.",
    "coarse_lattice": "Give a smaller --region, or a --spacing.",
    "correlated_residuals": _OTHER_MODEL,
    "crosstalk": "Check the cables and their earthing. To have it located, try [--sources signal | moving a sensor].",
    "cut_off": "Widen --region.",
    "dead": "Check those channels. With a column a sensor and listed positions, a - in --columns leaves one out.",
    "estimated_response": "Measure the response and give --response FILE, if levels matter.",
    "faint_source": "Ask for fewer --sources, and check --window and --delay.",
    "flat_array": "Try [--region on one side, flat if the plane is known | sensors off the plane].",
    "inverted": "Check the wiring.",
    "late_recording": "Give --delay T, or --delay auto.",
    "loose_center": _MORE_DATA,
    "loose_speed": _MORE_DATA,
    "loose_timing": "Try [--speed | --delay T | more sensors].",
    "misfit": _OTHER_MODEL,
    "no_source": "Check the positions. Try [another --window | --delay auto].",
    "not_a_pulse": "Give --sources signal.",
    "not_gaussian": "For bands that hold there, give --prior edges.",
    "open_response": "Give --response FILE, if the probe's is known.",
    "open_range": "Rely on the direction. For the range, try [--speed | --delay T, for a pulse | a wider array].",
    "repeated_position": "Correct the positions.",
    "rival": "To rule one out, try [--region | --speed | more sensors].",
    "round_array": "Try [--speed LOW:HIGH, even loosely | a sensor off the sphere].",
    "speed_on_bound": "Widen --speed LOW:HIGH, and check its unit.",
    "spikes": "For many spikes, try [--likelihood student_t | a --window without them].",
    "swapped": "Exchange the two channels, or their positions.",
    "unresolved": "Record at a higher sample rate.",
    "wrong_delay": "Give --delay auto if the start is unknown.",
}


def advice_for(code: str, args: argparse.Namespace | None) -> str | None:
    """Without what these flags have done already."""

    def remaining(match: re.Match[str]) -> str:
        *others, last = [one for one in match[1].split(" | ") if args is None or not _is_done(one, args)]
        return f"{', '.join(others)} or {last}" if others else last

    return re.sub(r"\[(.*?)\]", remaining, ADVICE[code]) if code in ADVICE else None


def _is_done(alternative: str, args: argparse.Namespace) -> bool:
    flag, value, *_ = *alternative.replace(",", "").split(), ""
    given = getattr(args, flag[2:], None) if flag.startswith("--") else None
    if flag == "--delay" and value == "T":
        return given not in (None, "0", "auto", "none")
    return given == value if flag in ("--delay", "--sources", "--likelihood") else bool(given)
