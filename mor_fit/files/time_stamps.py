"""A log's column of times, in seconds, whether it holds numbers, clock readings or dates."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime

import numpy as np

from mor_fit.common.arrays import RealArray
from mor_fit.files.errors import FileError, quoted
from mor_fit.files.quantities import normalised

_DAY = 86_400
# Each unit's spellings, and its length in seconds.
_UNITS = {
    r"s|secs?|seconds?|sekunden?": 1.0,
    r"ms|msecs?|millis|milliseconds?": 1e-3,
    r"[uμ]s|[uμ]secs?|micros|microseconds?": 1e-6,
    r"ns|nsecs?|nanos|nanoseconds?": 1e-9,
    r"ps": 1e-12,
    r"mins?|minutes?|minuten": 60.0,
    r"h|hrs?|hours?|stunden": 3600.0,
    r"d|days?": float(_DAY),
}
_TIME = r"time|times|timestamps?|stamp|datetime|elapsed|zeit|uhrzeit|temps|tiempo|tempo|tout|时间"
_DATE = r"date|datum|fecha"
_ALONE = r"t|x value|seconds?|secs?|millis|micros|ms|minutes|hours"  # no other word may stand by
# Unix time has been between these numbers of seconds since 2001, and will be until 2096.
_EPOCH = (1e9, 4e9)
_SERIAL_DAYS = (36_526, 73_051)  # spreadsheets number the days from 2000 to 2100 so

_CLOCK = re.compile(r"(?i)(?:(\d+):)?(\d{1,2}):(\d\d)(?:[.,:](\d+))? ?([ap]m)?")
_CALENDAR = re.compile(r"(\d{1,4})(?:[-./]| (?=\D))(\d{1,2}|[^\W\d]{3})[-./ ](\d{1,4}),?[ T_]*")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def likeness_to_time(heading: str) -> int:
    """3 for a heading that says time and no more, 2 if it says more, 1 for a date, else 0."""
    words = _words(re.sub(r"[\[(].*", "", heading))
    bare = " ".join(words[:-1] if len(words) > 1 and _length_of(words[-1]) else words)
    if re.fullmatch(f"{_TIME}|{_ALONE}|time stamp|date time|t in|time in|zeit in", bare):
        return 3
    if any(re.fullmatch(_TIME, word) for word in words):
        return 2
    return int(any(re.fullmatch(_DATE, word) for word in words))


def in_seconds(numbers: RealArray, heading: str) -> RealArray:
    """Times from the first, in the unit that the heading names last. Without one, in seconds."""
    unit = next(filter(None, map(_length_of, reversed(_words(heading)))), None)
    stated = re.search(r"[\[(]([^\])]+)[\])]", heading)
    if stated and (unit is None or re.search(r"\d", stated[1])):
        raise FileError(f"its times are in {quoted(stated[1])}, which is no known unit. Give dt=.")
    if unit is None and _SERIAL_DAYS[0] < numbers[0] < _SERIAL_DAYS[1]:
        raise FileError(
            f"its times, from {numbers[0]:.10g}, could be seconds or a spreadsheet's days. Give "
            "dt=, or put the unit in the heading, as in 'time (days)'."
        )
    if unit is None:  # but for Unix time, whose size tells its unit
        units = (1e-3, 1e-6, 1e-9)
        unit = next((u for u in units if _EPOCH[0] < numbers[0] * u < _EPOCH[1]), 1.0)
    return np.asarray((numbers - numbers[0]) * unit)


def is_stamp(text: str) -> bool:
    """Whether the text starts as a clock reading or a date does."""
    return bool(_CLOCK.match(text.strip()) or _CALENDAR.match(text.strip()))


def stamps_in_seconds(texts: Sequence[str], heading: str) -> RealArray:
    """The seconds from the first of these clock readings or dates."""
    texts = [text.strip() for text in texts]
    if _CALENDAR.match(texts[0]):
        try:
            moments = [datetime.fromisoformat(text) for text in texts]
        except ValueError:
            return _from_calendar(texts)
        moments = [each if each.tzinfo else each.replace(tzinfo=UTC) for each in moments]
        return np.array([(each - moments[0]).total_seconds() for each in moments])
    if re.fullmatch(r"\d+:\d\d", texts[0]) and (form := re.search(r"(?i)h:mm|m:ss", heading)):
        texts = [text + (":00" if form[0].lower() == "h:mm" else ".0") for text in texts]
    seconds = np.array([_clock(text) for text in texts])
    # The clock starts again at midnight, or each hour if it shows only minutes and seconds.
    turn = _DAY if texts[0].count(":") > 1 or not re.search("[.,]", texts[0]) else 3600
    return np.asarray(np.unwrap(seconds - seconds[0], period=turn))


def _from_calendar(texts: Sequence[str]) -> RealArray:
    """Of day first and month first, the reading with the shorter span is taken."""
    days, clocks = [], []
    for text in texts:
        if not (match := _CALENDAR.match(text)):
            raise _not_a_time(text)
        days.append(match.groups())
        clocks.append(_clock(text[match.end() :], dated=True) if text[match.end() :] else 0.0)
    readings = []
    for order in [(0, 1, 2)] if len(days[0][0]) == 4 else [(2, 1, 0), (2, 0, 1)]:
        try:
            numbers = {day: date(*(_whole(day[k]) for k in order)).toordinal() for day in set(days)}
        except ValueError:
            continue
        readings.append(np.array([numbers[day] - numbers[days[0]] for day in days]))
    if not readings:
        raise _not_a_time(texts[0])
    return np.asarray(min(readings, key=np.ptp) * _DAY + np.array(clocks) - clocks[0])


def _whole(part: str) -> int:
    return int(part) if part.isdigit() else 1 + _MONTHS.index(part.lower())


def _clock(text: str, *, dated: bool = False) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        raise _not_a_time(text)
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if match[1] is None and match[4] is None:  # 12:30 is hours and minutes, as spreadsheets show it
        if not (dated or match[5]):
            raise FileError(
                f"the time {quoted(text)} could be hours and minutes, or minutes and seconds. "
                "Give dt."
            )
        hours, minutes, seconds = minutes, seconds, 0
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "pm")
    return 3600 * hours + 60 * minutes + seconds + float(f"0.{match[4] or 0}")


def _not_a_time(text: str) -> FileError:
    return FileError(f"{quoted(text)} in its column of times is no time. Mend it, or give dt.")


def _words(heading: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", normalised(heading))  # as in timeMs
    return re.findall(r"[^\W_]+", spaced.lower())


def _length_of(word: str) -> float | None:
    return next((length for words, length in _UNITS.items() if re.fullmatch(words, word)), None)
