"""The account of a file: whatever a reader passes over is judged here, so that nothing that matters goes unsaid.

Readers hand every line, column, variable and file that they do not use to `pass_over`. Once the file has been read,
`settle` warns of each that looks like data, or that states a time, a rate, a unit or a missing value which the
reading does not already reflect.
"""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from .parsing.statements import NUMBER, meaning
from .parsing.text import parse_number
from .parsing.units import is_unit, unit_scale
from .request import Passage, Request

_MOST_KEPT = 1000
_MOST_SHOWN = 5
_LONGEST = 500
_REACH = 4  # words between a keyword and its number

_KEYWORDS = {
    "rate": r"\w*(?<!gene)(?<!sepa)(?<!calib)(?<!ope)(?<!accu)rates?|sampling|sampled|fs|dt|interval|increment"
    r"|decimation|abtast\w*|\w*chantillonnage|muestreo",
    "time": r"delays?|start|starts|pretrigger|pretrig|skew|deskew|startzeit",
    "missing value": r"missing|nodata|fill|invalid|sentinel|null|dropouts?|absent",
}
_KEYWORDS_OF_TIME = {
    "rate": r"step|period|clock|resolution|spacing|delta|every|recorded|acquired|digiti[sz]ed",
    "time": r"offsets?|shift|lags?|latency|trigger|origin|begins?|first|zero",
}
"""These speak of the clock only beside a unit of time or a word of `_CLOCK_WORDS`."""
_CLOCK_WORDS = {
    "time",
    "horizontal",
    "sample",
    "samples",
    "t",
    "s",
    "sec",
    "seconds",
    "ms",
    "us",
    "µs",
    "μs",
    "ns",
    "hz",
}
_OTHER_SUBJECTS = re.compile(
    r"level|slope|source|vertical|voltage|amplitude|repetition|pulse|frame|baud|bit|flow|filter|band\w*|cutoff"
    r"|cent(er|re)|transducer|probe|tone|excitation|burst|sine|sweep|chirp|response|duration|length|total|width"
    r"|scale|div|range|timebase|holdoff|\w*pass"
)
"""Words that give a number another subject than the samples' clock."""

_DATE = re.compile(r"\d+([-/.])\w+\1\d+(?:T|\b)|\d+:\d\d(?::\d\d(?:[.,]\d+)?)?(?![\d.])")
_TOKEN = re.compile(rf"(?<![\w.])({NUMBER})(?: ?([^\W\d_]+(?:/\w+)?))?|([^\W\d_]+)\d*")
_CUED_UNIT = re.compile(r"(?:\bin |\bunits?\s*[:=]?\s*|[(\[])([^\W\d_]+)\b", re.IGNORECASE)
_PLAIN_UNIT = re.compile(
    r"(?<![^\s,;=_])(?<!\d )([mcµμ]m|[mµμn]s|[mµμuk]V|[hkMmµμ]Pa|mbar|(?:[Mm]illi|[Mm]icro|[Kk]ilo|[Cc]enti)[a-z]+)"
    r"(?![\w/:-])"
)
_DECIBELS = re.compile(r"\b(dB(FS|V|A|m)?|[dD]ecibels?)\b")
_IN_DECIBELS = re.compile(
    rf"(?i:\b(values|samples|levels|data|amplitudes|magnitudes|units?))\b[^\d.]{{0,20}}{_DECIBELS.pattern}(?!\W*\d)"
)


class _Number(NamedTuple):
    """A number in a text, with its unit if one follows it."""

    value: float
    unit: str

    @property
    def is_of_clock(self) -> bool:
        return is_unit(self.unit, "time", "rate")


class _Claim(NamedTuple):
    """A number that may state a `topic`: by one of `_KEYWORDS`, by one of `_KEYWORDS_OF_TIME`, or by its unit alone."""

    topic: str
    number: _Number
    cue: Literal["keyword", "hint", "unit"]


def pass_over(request: Request, where: str, text: str = "", is_data: bool = False) -> None:
    """Enter something that the reader does not use.

    Args:
        where: What it is, such as `line 12` or `the column 'gain'`.
        text: What it says, or for data why it was not read.
        is_data: Whether it looks like samples or positions.
    """
    account = request.account
    text = text.strip()[:_LONGEST]
    if is_data:
        account.lost += 1
        if account.lost <= _MOST_SHOWN:
            account.losses.append(f"{where} looks like data, but was not read{': ' * bool(text)}{text}")
    elif text not in account.passed and _may_matter(re.sub(r"\b\d+", lambda digits: "2" * len(digits[0]), text)):
        if len(account.passed) < _MOST_KEPT:
            account.passed[text] = Passage(where, text)
        elif len(account.passed) == _MOST_KEPT:
            account.passed[""] = Passage(where, "")
            request.warnings.append(f"from {where} on, further remarks on times, rates or units were not used")


@lru_cache(maxsize=256)
def _may_matter(form: str) -> bool:
    """Whether a text of this form may state something. Numbered remarks share a form, and are judged once."""
    return any(_claims(form)) or bool(_units_in(form) or _DECIBELS.search(form))


def may_state(name: str) -> bool:
    """Whether a number of this name would matter, and so is worth loading."""
    return any(_claims(f"{name} (s) = 2"))


def losses(request: Request) -> list[str]:
    """What looked like data and was left out. A refusal repeats it, since it may be the true cause."""
    more = request.account.lost - _MOST_SHOWN
    if more > 0:
        return [*request.account.losses, f"{more:,} more lines, columns or files that look like data were not read"]
    return list(request.account.losses)


def settle(request: Request, values: np.ndarray | None = None) -> None:
    """Warn of what was passed over and matters. `values` are a recording's samples; positions have no clock."""
    if values is not None and "value" not in request.units:
        refuse_levels(request, values)
    doubts = []
    for where, text in request.account.passed.values():
        quoted = f"{where} {text[:80]!r}"
        if _DECIBELS.search(text) and "value" not in request.units:
            doubts.append(f"{quoted} mentions a unit, which was not applied; levels in dB cannot be fitted")
        elif any(_is_unapplied(unit, text, request) for unit in _units_in(text)):
            advice = "units are read from headings, `length_unit` and `time_unit`"
            doubts.append(f"{quoted} mentions a unit, which was not applied; {advice}")
        elif values is not None and (topic := _unmet_claim(text, request)):
            advice = {"rate": "; see `sample_rate`", "time": "; see `start_time`"}.get(topic, "")
            doubts.append(f"{quoted} states a {topic}, which was not used{advice}")
    request.warnings += doubts[:_MOST_SHOWN]
    if len(doubts) > _MOST_SHOWN:
        request.warnings.append(f"{len(doubts) - _MOST_SHOWN} more remarks on times, rates or units were not used")
    request.warnings += losses(request)


def refuse_levels(request: Request, values: np.ndarray) -> None:
    """Raise if a text says that the values are in dB, and they stay on one side of zero as no waveform does."""
    for where, text in request.account.passed.values():
        if _IN_DECIBELS.search(text) and min((values < 0).mean(), (values > 0).mean()) < 0.1:
            raise ValueError(f"{where} {text[:80]!r} says that the values are in dB; a fit needs the signed waveform")


def _units_in(text: str) -> set[str]:
    """The units of length, time, pressure or voltage, other than SI's, that a text names without a number."""
    setting = re.match(r'([^,;:=\t]*)[,;:=\t\s"]+(?:\w+:)?[-+.]?\d', text)
    if setting and meaning(setting[1]) in ("rate", "step", "start", "speed", "factor", "other"):
        return set()  # The unit is that of the setting's number.
    units = {*_CUED_UNIT.findall(text), *_PLAIN_UNIT.findall(text)} - {"in", "min"}
    return {unit for unit in units if is_unit(unit) and unit_scale(unit, _quantity(unit)) != 1}


def _quantity(unit: str) -> str:
    return next(quantity for quantity in ("length", "time", "value") if is_unit(unit, quantity))


def _is_unapplied(unit: str, text: str, request: Request) -> bool:
    """Whether its quantity was read without a unit, or in another although the text says `in` this one."""
    quantity = _quantity(unit)
    if unit == request.stated.units.get(quantity):
        return False
    if quantity not in request.units:
        return True
    is_other = quantity != "length" and unit_scale(unit, quantity) != request.units[quantity].size
    return is_other and re.search(rf"(?i:\bin|\bunits?)\W+{unit}\b", text) is not None


def _tokens(text: str) -> list[str | _Number]:
    """The words, in lower case, and the numbers of a text, without dates and times of day."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|_", " ", _DATE.sub(" ", text))
    text = re.sub(r"\bt0\b", "start", re.sub(r"(?i)\bno[ -]data\b", "nodata", text))
    if re.search(r",\S*[.,]|\.\d+,\d", text):  # Such commas part cells, and are no decimal marks.
        text = text.replace(",", ", ")
    tokens: list[str | _Number] = []
    for digits, unit, word in _TOKEN.findall(text):
        value = parse_number(digits, ".") or parse_number(digits, ",") if digits else None
        has_unit = is_unit(unit, "time", "rate", "length", "value", "speed") and unit != "in"
        if value is not None:
            tokens.append(_Number(value, unit if has_unit else ""))
        if word or (unit and not has_unit):
            tokens.append((word or unit).lower())
    return tokens


def _claims(text: str) -> Iterator[_Claim]:
    """Each number that may state a rate, a time or a missing value."""
    if not re.search(r"\d", text):
        return
    tokens = _tokens(text)
    words = [token for token in tokens if isinstance(token, str)]
    for at, token in enumerate(tokens):
        if isinstance(token, _Number):
            if token.is_of_clock and not any(map(_OTHER_SUBJECTS.fullmatch, words)):
                is_rate = is_unit(token.unit, "rate")
                counts_samples = is_rate and "hz" not in token.unit.lower()  # as MS/s does
                yield _Claim("rate" if is_rate else "time", token, "keyword" if counts_samples else "unit")
            continue
        neighbours = [word for word in tokens[max(at - 1, 0) : at + 2] if isinstance(word, str)]
        for keywords in (_KEYWORDS, _KEYWORDS_OF_TIME):
            topic = next((topic for topic, form in keywords.items() if re.fullmatch(form, token)), None)
            if topic is None or any(map(_OTHER_SUBJECTS.fullmatch, neighbours)):
                continue
            for number in _first_numbers(tokens[at + 1 :]) or _first_numbers(tokens[:at][::-1]):
                fits = is_unit(number.unit, "time") or (topic == "rate" and number.is_of_clock)
                # A bare 1 is a flag, as in `delay corrected = 1`.
                is_named = not _CLOCK_WORDS.isdisjoint(words) or (keywords is _KEYWORDS and number.value != 1)
                if fits or (is_named and not number.unit):
                    yield _Claim(topic, number, "keyword" if keywords is _KEYWORDS else "hint")


def _first_numbers(tokens: list[str | _Number]) -> list[_Number]:
    """The first run of numbers, if it is within reach."""
    run: list[_Number] = []
    for at, token in enumerate(tokens):
        if isinstance(token, _Number):
            if run and run[0].unit and not token.unit:
                break
            run.append(token)
        elif run or at >= _REACH or _OTHER_SUBJECTS.fullmatch(token):
            break
    return run


def _unmet_claim(text: str, request: Request) -> str | None:
    """What a text states that the reading does not reflect."""
    account = request.account
    claims = list(_claims(text))
    # Labels that do not start at zero already hold a delay, unless it differs between the channels.
    is_one_time = len({claim.number.value for claim in claims if claim.topic == "time" and claim.cue != "unit"}) < 2
    # The more the file itself tells of its clock, the likelier a vague statement is about something else.
    cues = {"keyword"}
    if not (account.has_labels and "time" in request.units):
        cues.add("hint")
    if not (account.has_labels or request.stated.rates):
        cues.add("unit")
    for topic, number, cue in claims:
        if number.value == 0 or (topic == "time" and account.has_offset and is_one_time):
            continue
        if (cue in cues or (topic, cue) == ("time", "hint")) and not _is_known(number, request):
            return topic
    return None


def _is_known(number: _Number, request: Request) -> bool:
    """Whether a number was taken as a statement, or agrees with the clock: without a unit, under any prefix."""
    if number.value in request.account.taken:
        return True
    sizes = [1e3**power for power in range(-4, 4)]
    if number.is_of_clock:
        sizes = [unit_scale(number.unit, "time" if is_unit(number.unit, "time") else "rate")]
    known = request.account.clock
    return any(math.isclose(abs(number.value) * size, abs(one), rel_tol=5e-3) for size in sizes for one in known)
