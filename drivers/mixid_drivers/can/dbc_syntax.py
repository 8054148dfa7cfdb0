"""Reads the text of a DBC, one statement at a time.

Makers' tools agree on little but the lines BO_ and SG_, and a bench uses few signals of a file. So
nothing here fails: a statement that cannot be read becomes the flaw of the signals that depend on
it, and only the use of such a signal is an error.
"""

import dataclasses
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from mixid_drivers.can.frame import ID_MASK, MAX_STANDARD_ID
from mixid_drivers.can.message import Bits, Field, Message, Page

_EXTENDED = 1 << 31
_UNASSIGNED = "VECTOR__INDEPENDENT_SIG_MSG"
_MAX_PAGES = 1 << 16
_NEEDED = ("SIG_VALTYPE_", "SG_MUL_VAL_")  # without these, a signal would be misread
_FD_FORMATS = ("14", "15")  # of VFrameFormat, where the file does not list its values

# A statement ends where the next begins, whatever its quotes and semicolons, unless it is a sound
# comment. A damaged BO_ begins one too, or its signals would pass for the previous message's.
_START = re.compile(
    r'(?:^|(?<=;))[^\S\n]*+(?:CM_[^"\n]*+\s*+"(?:[^"\\]++|\\.)*+"[^\S\n]*+;'
    r"|(?P<head>(?:[/#]++[^\S\n]*+)?(?i:BO_?))(?=[^\S\n]*+\d)"
    r"|(?P<keyword>[A-Z][A-Z_]*_)(?![^\W\d]))",
    re.MULTILINE,
)
_ID = r"(?P<id>0[xX][0-9A-Fa-f]{1,8}|[0-9]{1,10})\b"
_MESSAGE = re.compile(rf"{_ID}\s*+(?P<name>[^:\n]*+)(?::\s*+(?P<length>[0-9]{{1,4}})\b)?")
_MARKED_NAME = re.compile(r"(.*?)(?: ([mM](?: ?\d\w*(?: M)?)?))?")
_MARK = re.compile(r"(?:m([0-9]{1,10}) ?)?(M?)|(m)")
_SIGNAL = re.compile(
    r"(?P<start>[0-9]{1,5}) ?\| ?(?P<length>[0-9]{1,5}) ?@ ?(?P<order>[01]) ?(?P<sign>[-+])"
    r' ?\((?P<scaling>[^()]{1,200})\) ?(?:\[(?P<range>[^\]]*)\])? ?(?:"(?P<unit>.*?)"(?!")|[^"[]*$)'
)
_OF_OBJECT = re.compile(rf'(?:"(?P<attribute>\w+)" ?(?:SG_|BO_) ?)?{_ID} ?(?P<rest>.*)')
_LABEL = re.compile(r'(?<![^\s"])(-?[0-9]{1,20})(?:\.0*)? ?"([^"]*)"')
_PAGES = re.compile(r"(.+?) ((?:[0-9]{1,10} ?- ?[0-9]{1,10}[, ]*+)++)(?:;.*|//.*)?")


class _Statement(NamedTuple):
    keyword: str
    text: str
    """What follows the keyword."""
    place: str

    @property
    def words(self) -> str:
        return " ".join(self.text.split())

    def flaw(self, cause: str) -> str:
        return f"{self.place}: {cause}"


@dataclasses.dataclass(eq=False)
class _Signal:
    statement: _Statement
    field: Field
    is_multiplexer: bool
    page: int | None
    switches: list[tuple[str, tuple[int, ...]]] = dataclasses.field(default_factory=list)
    """The multiplexer's name and values, from each SG_MUL_VAL_."""
    long_name: str = ""

    def change(self, **changes: object) -> None:
        self.field = self.field._replace(**changes)  # type: ignore[arg-type]


@dataclasses.dataclass
class _Draft:
    """A message while its statements are read."""

    message: Message
    signals: list[_Signal] = dataclasses.field(default_factory=list)
    frame_format: str | None = None


def parse_dbc(name: str, content: str) -> list[Message]:
    """The messages of the file `name`, whose lines end with plain newlines."""
    drafts: dict[int, list[_Draft]] = defaultdict(list)
    signals: list[_Signal] = []
    others = []
    for statement in _statements(name, content):
        if statement.keyword == "BO_":
            number, message = _message(statement)
            drafts[number].append(_Draft(message, signals := []))
        elif statement.keyword == "SG_":
            signals.append(_signal(statement))
        else:
            others.append(statement)
    for statement in others:
        _apply(statement, drafts)
    fd_formats, usual = _frame_formats(others)
    return [
        _finished(draft)._replace(
            fd=draft.message.length > 8 or (draft.frame_format or usual) in fd_formats
        )
        for twins in drafts.values()
        for draft in twins
        if draft.message.name != _UNASSIGNED
    ]


def _statements(name: str, content: str) -> Iterator[_Statement]:
    starts = list(_START.finditer(content))
    line = 1
    for start, end in zip(starts, [*(s.start() for s in starts[1:]), None], strict=False):
        text = content[start.end() : end].strip()
        if start["head"] not in (None, "BO_"):
            text = f"{start['head']} {text}"
        if text and (keyword := "BO_" if start["head"] else start["keyword"]):
            yield _Statement(keyword, text, f"{name}, line {line}")
        line += content.count("\n", start.start(), end)


def _integer(text: str) -> int:
    return int(text, 16 if "x" in text.lower() else 10)


def _number(text: str) -> float:
    """With a decimal point or comma; NaN if it is none."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _message(statement: _Statement) -> tuple[int, Message]:
    """The number by which other statements name a message, and the message with no signals."""
    found = _MESSAGE.match(statement.text)
    number = _integer(found["id"]) if found else -1
    can_id = number & ~_EXTENDED
    if not (found and found["length"] and can_id <= ID_MASK):
        name = re.search(r"\d ([^\s:]+)", statement.words)
        flaw = statement.flaw("cannot read the message; write it as in BO_ 400 Name: 8 Sender")
        return number, Message(name[1] if name else "", max(can_id, 0), False, False, 0, (), flaw)
    extended = number > MAX_STANDARD_ID  # some tools leave out the flag
    message = Message(found["name"].strip(), can_id, extended, False, int(found["length"]), ())
    if extended and number == can_id:
        cause = f"if the identifier has 29 bits, write BO_ {number | _EXTENDED}"
        message = message._replace(flaw_in_sending=statement.flaw(cause))
    return number, message._replace(flaw=message.misfit and statement.flaw(message.misfit))


def _signal(statement: _Statement) -> _Signal:
    title, *rest = re.split(r" ?(?:: ?|(?= \d+\|))", statement.words, maxsplit=1)
    name, mark = _MARKED_NAME.fullmatch(title).groups("")  # type: ignore[union-attr]
    marked, found = _MARK.fullmatch(mark), _SIGNAL.match("".join(rest).strip())
    is_multiplexer = bool(marked and (marked[2] or marked[3]))
    page = int(marked[1]) if marked and marked[1] else None
    try:
        if not (marked and found):
            example = 'SG_ Name m1 : 8|16@1+ (0.1,0) [0|0] "unit", with m1 only on a page'
            raise ValueError(f"cannot read the signal; write it as in {example}")
        return _Signal(statement, _field(name, found), is_multiplexer, page)
    except ValueError as error:
        flawed = Field(name, Bits(0, 1, False), flaw=statement.flaw(str(error)))
        return _Signal(statement, flawed, is_multiplexer, page)


def _field(name: str, found: re.Match[str]) -> Field:
    """Raises ValueError."""
    # With decimal commas, any comma may be the one between factor and offset.
    text = found["scaling"]
    pairs = [(_number(text[: m.start()]), _number(text[m.end() :])) for m in re.finditer(",", text)]
    pairs = [pair for pair in pairs if math.isfinite(sum(pair)) and (pair[0] or len(pairs) == 1)]
    if len(pairs) != 1:
        raise ValueError(f"({text}) is no clear factor and offset; write them as in (0.1,-40)")
    ends = [_number(end.strip() or "inf") for end in (found["range"] or "|").split("|")]
    if found["range"] != " " and (len(ends) != 2 or any(map(math.isnan, ends))):
        raise ValueError("cannot read the range; write it as in [0|6.5], or [0|0] for none")
    low, high = ends[0], ends[-1]
    read = Field(
        name=name,
        bits=Bits(int(found["start"]), int(found["length"]), found["order"] == "0"),
        signed=found["sign"] == "-",
        scale=pairs[0][0],
        offset=pairs[0][1],
        unit=found["unit"] or "",
        limits=(low, high) if -math.inf < low < high < math.inf else None,
    )
    if read.misfit:
        raise ValueError(read.misfit)
    return read


def _apply(statement: _Statement, drafts: dict[int, list[_Draft]]) -> None:
    """Give what a statement says to the message or the signals that it names."""
    found = _OF_OBJECT.match(statement.words)
    kind = (found and found["attribute"]) or statement.keyword
    rest = found["rest"] if found else ""
    named = drafts.get(_integer(found["id"]), []) if found else []
    if kind == "VFrameFormat":
        for draft in named:
            draft.frame_format = _value(rest)
            if not re.fullmatch(r"\w+", draft.frame_format):
                flaw = statement.flaw("cannot read the frame's format; correct or delete the line")
                draft.message = draft.message._replace(flaw_in_sending=flaw)
    elif kind == "SystemMessageLongSymbol":
        for draft in named:
            draft.message = draft.message._replace(name=_value(rest) or draft.message.name)
    elif kind in ("VAL_", "GenSigStartValue", "SystemSignalLongSymbol", *_NEEDED):
        own = [(d, s) for d in named for s in d.signals if _begins_with(rest, s.field.name)]
        longest = max((len(signal.field.name) for _, signal in own), default=0)  # "A" or "A B"
        for draft, signal in own:
            if len(signal.field.name) == longest:
                _describe(draft, signal, kind, rest[longest:].lstrip(" :"), statement)
        if kind in _NEEDED and not own:  # it may be meant for any signal of that name
            flaw = statement.flaw(f"{kind} names no signal of a message; correct or delete it")
            names = re.findall(r"[^\s:;]+", statement.words)[:2]
            for signal in (s for twins in drafts.values() for d in twins for s in d.signals):
                if signal.field.name in names:
                    signal.change(flaw=flaw)


def _begins_with(text: str, name: str) -> bool:
    return text.startswith(name) and text[len(name) : len(name) + 1] in ' :;"'


def _value(text: str) -> str:
    return text.partition(";")[0].strip(' "')


def _describe(draft: _Draft, signal: _Signal, kind: str, text: str, statement: _Statement) -> None:
    flaw = statement.flaw(f"cannot read {kind} of {signal.field.name}; correct or delete the line")
    if kind == "VAL_":
        labels = {int(raw): label for raw, label in _LABEL.findall(text)}
        signal.change(labels=tuple(labels.items()))
    elif kind == "SystemSignalLongSymbol":
        signal.long_name = _value(text)
    elif kind == "GenSigStartValue":
        if math.isfinite(raw := _number(_value(text))):
            signal.change(initial_raw=int(raw) if raw.is_integer() else raw)
        else:
            draft.message = draft.message._replace(flaw_in_sending=flaw)
    elif kind == "SIG_VALTYPE_" and _value(text) in ("0", "1", "2"):
        signal.change(floating=_value(text) != "0")
        if misfit := signal.field.misfit:
            signal.change(flaw=signal.field.flaw or statement.flaw(misfit))
    elif kind == "SG_MUL_VAL_" and (switch := _switch(text)):
        signal.switches += [switch] * (switch[0] != signal.field.name)
    else:
        signal.change(flaw=flaw)


def _switch(text: str) -> tuple[str, tuple[int, ...]] | None:
    """The multiplexer and its values in a text such as "Page 1-3, 7-7;"."""
    if not (found := _PAGES.fullmatch(text)):
        return None
    spans = [range(int(a), int(b) + 1) for a, b in re.findall(r"(\d+) ?- ?(\d+)", found[2])]
    if not 0 < sum(map(len, spans)) <= _MAX_PAGES:
        return None
    return found[1], tuple(sorted({value for span in spans for value in span}))


def _frame_formats(statements: list[_Statement]) -> tuple[set[str], str]:
    """The values of VFrameFormat that mean CAN FD, as numbers and as names, and its default."""
    names: list[str] = []
    usual = ""
    for statement in statements:
        rest = statement.text.partition('"VFrameFormat"')[2]
        if rest and statement.keyword == "BA_DEF_":
            names = re.findall(r'"([^"]*)"', rest)
        elif rest and statement.keyword == "BA_DEF_DEF_":
            usual = _value(rest.strip())
    fd = {each for n, name in enumerate(names) if name.endswith("_FD") for each in (name, str(n))}
    return fd if names else set(_FD_FORMATS), usual


def _finished(draft: _Draft) -> Message:
    multiplexers = [signal for signal in draft.signals if signal.is_multiplexer]
    by_name: dict[str, list[Field]] = defaultdict(list)
    fields = []
    for signal in draft.signals:
        done = _with_pages(signal, multiplexers)
        done = done._replace(name=signal.long_name or done.name)
        for other in by_name[done.name]:
            if done.shares_frames_with(other) and other._replace(pages=done.pages) != done:
                cause = f"{done.name} is defined again in another way; rename or delete one"
                done = done._replace(flaw=done.flaw or signal.statement.flaw(cause))
                break
        by_name[done.name].append(done)
        fields.append(done)
    return draft.message._replace(fields=tuple(dict.fromkeys(fields)))


def _with_pages(signal: _Signal, multiplexers: list[_Signal]) -> Field:
    """The signal with the chain of multiplexers above it, and with their flaws."""
    done = signal.field
    while not done.flaw and (signal.page is not None or signal.switches):
        multiplexers = [each for each in multiplexers if each is not signal]
        # Signals of one name on several pages have an SG_MUL_VAL_ each.
        switches = [each for each in signal.switches if signal.page in each[1]] or signal.switches
        if switches:
            above = [(m, on) for name, on in switches for m in multiplexers if m.field.name == name]
        else:
            above = [(each, (signal.page or 0,)) for each in multiplexers]
        if len(set(above)) != 1:
            cause = f"{signal.field.name} has {len(above)} multiplexers"
            cure = "mark one signal with M, or name it in SG_MUL_VAL_"
            return done._replace(flaw=signal.statement.flaw(f"{cause}; {cure}"))
        signal, values = above[0]
        pages = (*done.pages, Page(signal.field.bits, values))
        done = done._replace(pages=pages, flaw=signal.field.flaw)
    return done
