"""The kernel that parses every timestamped form of candump's output.

    (1790000000.000962) can0 110#2C16                       -l, -L, with -x a trailing R or T
     (1790000000.000962)  can0  RX - -  110   [2]  2C 16    -ta, -tz, -td, with -x, -a, -e
     (2026-09-21 14:13:20.000962)  can0  110   [2]  2C 16   -tA

Every line of the text ends with a newline. No rule matches a newline, so none reads past it.
"""

import numpy as np

from mixid_drivers.can.batch import CHANNEL, KEY, LENGTH, POSITION, START, TIME_US, Bytes, Ints
from mixid_drivers.can.frame import ERROR, EXTENDED, FD, MAX_STANDARD_ID, REMOTE, US_PER_S
from mixid_drivers.jit import kernel, subkernel

NO_FRAME = -1
"""The key of a line that is no frame; START and LENGTH then index the text."""
NO_TIME = -1
MAX_CHANNELS = 256

_FAILED = -1
_MAX_SECONDS_DIGITS = 11
_NEWLINE, _SPACE, _TAB, _OPEN, _CLOSE, _POINT, _COMMA, _DASH, _COLON = b"\n \t().,-:"
_HASH, _BRACKET, _END_BRACKET, _QUOTE, _UNDERSCORE, _ZERO, _R, _T, _X = b"#[]'_0RTX"
_NOT_HEX = 16
_HEX = np.array(
    [int(chr(c), 16) if c in b"0123456789abcdefABCDEF" else _NOT_HEX for c in range(256)], np.int64
)
_FD_LENGTH = np.isin(np.arange(65), [*range(9), 12, 16, 20, 24, 32, 48, 64])
_REMOTE_WORDS = np.frombuffer(b"remote request", np.uint8)
_ERROR_WORD = np.frombuffer(b"ERRORFRAME", np.uint8)


@subkernel
def _skip_blanks(text: Bytes, at: int) -> int:
    while text[at] == _SPACE or text[at] == _TAB:
        at += 1
    return at


@subkernel
def _number(text: Bytes, at: int, base: int) -> tuple[int, int]:
    """A run of digits and the position after it. The caller checks how many there are."""
    value = 0
    while _HEX[text[at]] < base:
        value = value * base + _HEX[text[at]]
        at += 1
    return value, at


@subkernel
def _has_word(text: Bytes, at: int, word: Bytes) -> bool:
    matched = 0
    while matched < len(word) and text[at + matched] == word[matched]:
        matched += 1
    return matched == len(word)


@subkernel
def _date_s(text: Bytes, at: int, year: int) -> tuple[int, int]:
    """`-MM-DD hh:mm:ss` as seconds since 1970."""
    month = day = seconds = 0
    for part in range(5):
        if text[at] != (_DASH if part < 2 else _SPACE if part == 2 else _COLON):
            return 0, _FAILED
        value, end = _number(text, at + 1, 10)
        if end != at + 3:
            return 0, _FAILED
        at = end
        if part == 0:
            month = value
        elif part == 1:
            day = value
        else:
            seconds = 60 * seconds + value
    if not (1970 <= year <= 9999 and 1 <= month <= 12 and 1 <= day <= 31):
        return 0, _FAILED
    # Years start in March here, which puts the leap day last.
    year -= month <= 2
    days = 365 * year + year // 4 - year // 100 + year // 400
    days += (153 * ((month + 9) % 12) + 2) // 5 + day - 719469
    return 86400 * days + seconds, at


@subkernel
def _time_us(text: Bytes, at: int) -> tuple[int, int]:
    if text[at] != _OPEN:
        return NO_TIME, _FAILED
    seconds, end = _number(text, at + 1, 10)
    if not 1 <= end - at - 1 <= _MAX_SECONDS_DIGITS:
        return NO_TIME, _FAILED
    if text[end] == _DASH:
        seconds, end = _date_s(text, end, seconds)
    if end == _FAILED or (text[end] != _POINT and text[end] != _COMMA):
        return NO_TIME, _FAILED
    at = end + 1
    fraction, end = _number(text, at, 10)
    if not 1 <= end - at <= 9 or text[end] != _CLOSE:
        return NO_TIME, _FAILED
    for _ in range(9 - (end - at)):
        fraction *= 10
    return seconds * US_PER_S + (fraction + 500) // 1000, end + 1


@subkernel
def _key(text: Bytes, at: int) -> tuple[int, int]:
    if (text[at] == _R or text[at] == _T) and text[at + 1] == _X:  # -x: "RX B E"
        at += 2
        for _ in range(2):
            at = _skip_blanks(text, at)
            if text[at] == _NEWLINE:
                return NO_FRAME, at
            at += 1
        at = _skip_blanks(text, at)
    value, end = _number(text, at, 16)
    if end - at == 3 and value <= MAX_STANDARD_ID:
        return value, end
    if end - at == 8 and value < REMOTE:
        return value if value & ERROR else value | EXTENDED, end
    return NO_FRAME, end


@subkernel
def _log_data(text: Bytes, at: int, payload: Bytes, start: int) -> tuple[int, int, int]:
    """What follows `#`: the flags, the length and the position after it."""
    flags = length = 0
    if text[at] == _R:
        flags = REMOTE
        at += 2 if _HEX[text[at + 1]] <= 8 else 1
    else:
        if text[at] == _HASH and _HEX[text[at + 1]] != _NOT_HEX:
            flags = FD
            at += 2
        while _HEX[text[at]] != _NOT_HEX and _HEX[text[at + 1]] != _NOT_HEX:
            payload[start + length] = 16 * _HEX[text[at]] + _HEX[text[at + 1]]
            length += 1
            at += 2
    if text[at] == _UNDERSCORE and _HEX[text[at + 1]] != _NOT_HEX:  # a length code above 8
        at += 2
    end = _skip_blanks(text, at)
    if end > at and (text[end] == _R or text[end] == _T):
        end += 1
    return flags, length, end


@subkernel
def _screen_data(text: Bytes, at: int, payload: Bytes, start: int) -> tuple[int, int, int]:
    """What follows `[`: the flags, the length and the position after it."""
    length, end = _number(text, at, 10)
    if not 1 <= end - at <= 2 or text[end] != _END_BRACKET:
        return 0, 0, _FAILED
    flags = FD if end - at == 2 else 0
    at = _skip_blanks(text, end + 1)
    if _has_word(text, at, _REMOTE_WORDS):
        return REMOTE, 0, at + len(_REMOTE_WORDS)
    for index in range(length):
        value, end = _number(text, at, 16)
        if end - at != 2:
            return 0, 0, _FAILED
        payload[start + index] = value
        at = _skip_blanks(text, end)
    if _has_word(text, at, _ERROR_WORD):
        at += len(_ERROR_WORD)
    elif text[at] == _QUOTE:  # -a: the data once more, as text
        while text[at] != _NEWLINE:
            at += 1
    return flags, length, at


@subkernel
def _channel(text: Bytes, at: int, end: int, names: Ints) -> int:
    """The index of the channel name `text[at:end]` in `names`, to which a new one is added."""
    for index in range(len(names)):
        first, last = names[index, 0], names[index, 1]
        if last == 0:
            names[index, 0], names[index, 1] = at, end
            return index
        if last - first == end - at:
            same = 0
            while same < end - at and text[first + same] == text[at + same]:
                same += 1
            if same == end - at:
                return index
    return _FAILED


@kernel("i8(u1[::1], i8, i8[:, ::1], u1[::1], i8[:, ::1])")
def parse_lines(text: Bytes, first_line: int, headers: Ints, payload: Bytes, names: Ints) -> int:
    """Fill a row of `headers` for each line that is not blank, and return their count.

    `payload` needs half the text's length. `names` starts as zeros and gets each channel's span.
    """
    rows = used = at = 0
    line = first_line
    while at < len(text):
        begin = at
        at = _skip_blanks(text, at)
        if text[at] != _NEWLINE:
            time_us, end = _time_us(text, at)
            key, channel, length = NO_FRAME, 0, 0
            if end != _FAILED:
                name = name_end = _skip_blanks(text, end)
                while text[name_end] > _SPACE:
                    name_end += 1
                key, end = _key(text, _skip_blanks(text, name_end))
                flags = 0
                if text[end] == _HASH:
                    flags, length, end = _log_data(text, end + 1, payload, used)
                else:
                    end = _skip_blanks(text, end)
                    if text[end] == _BRACKET:
                        flags, length, end = _screen_data(text, end + 1, payload, used)
                    else:
                        end = _FAILED
                channel = _FAILED
                fits = length <= 8 or (flags == FD and length <= 64 and _FD_LENGTH[length])
                if key != NO_FRAME and end != _FAILED and fits:
                    at = _skip_blanks(text, end)
                    if text[at] == _NEWLINE:
                        channel = _channel(text, name, name_end, names)
                key = NO_FRAME if channel == _FAILED else key | flags
            while text[at] != _NEWLINE:
                at += 1
            headers[rows, TIME_US], headers[rows, KEY], headers[rows, POSITION] = time_us, key, line
            headers[rows, CHANNEL] = channel
            if key == NO_FRAME:
                headers[rows, START], headers[rows, LENGTH] = begin, at - begin
            else:
                headers[rows, START], headers[rows, LENGTH] = used, length
                used += length
            rows += 1
        at += 1
        line += 1
    return rows
