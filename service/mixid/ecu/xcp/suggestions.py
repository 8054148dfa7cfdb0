"""Guesses which labels of an A2L a user may want. Only ever a suggestion. No I/O."""

import bisect
import contextlib
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from mixid.ecu import units
from mixid.ecu.inputs import KINDS, SECOND_BANK
from mixid.ecu.plain_names import counts_cylinders, is_plain
from mixid.ecu.suggestions import SHOWN, is_lookalike, is_other_bank, words_of
from mixid.ecu.xcp import known_labels as known
from mixid.signals import Signal
from mixid_drivers.a2l.description import Characteristic, Description, Measurement
from mixid_drivers.errors import InputError

_MOST_READ = 150
"""Labels per input whose unit and type are looked up, which is the slow part."""
_PLAIN_BONUS = 10
"""More than a fitting name, description, unit and type add up to."""


class Guess(NamedTuple):
    """A measurement that may be an input."""

    measurement: Measurement
    is_known: bool
    """It has the very name that Bosch gives this input."""
    is_convincing: bool
    """Its name, or else its description alone of all, plainly says that it is the input."""
    is_doubtful: bool
    """Either says that it is something else."""

    def __str__(self) -> str:
        it = self.measurement
        return it.label + f" ({it.unit})" * units.has_unit(it.unit)


class _Labels:
    """Names and descriptions as one text each, since a search per label would take too long."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self.meanings = labels
        self._names = list(labels)
        self._lower = {name.lower(): name for name in labels}
        self._words = _Lines(words_of("\n".join(name.replace("\n", " ") for name in labels)))
        self._texts = _Lines("\n".join(it.replace("\n", " ") for it in labels.values()).lower())

    def called(self, names: Iterable[str]) -> list[str]:
        """Those that exist, if need be in another case."""
        found = (name if name in self.meanings else self._lower.get(name.lower()) for name in names)
        return [name for name in found if name]

    def named(self, pattern: str) -> set[str]:
        return {self._names[line] for line in self._words.matching(pattern)}

    def described(self, pattern: str) -> set[str]:
        return {self._names[line] for line in self._texts.matching(pattern)}


class _Lines:
    def __init__(self, text: str) -> None:
        self._text = text
        self._ends = list(itertools.accumulate(len(line) + 1 for line in text.split("\n")))
        self._found: dict[str, list[int]] = {}

    def matching(self, pattern: str) -> list[int]:
        if pattern not in self._found:
            matches = re.finditer(pattern, self._text, re.MULTILINE)
            self._found[pattern] = [bisect.bisect(self._ends, it.start()) for it in matches]
        return self._found[pattern]


class InputSuggester:
    """Ranks an A2L's measurements by name, description, unit and width."""

    def __init__(self, a2l: Description) -> None:
        self._a2l = a2l
        self._labels = _Labels(a2l.measurement_labels)

    def likely(self, key: str, taken: Iterable[str] = (), twin_of: str = "") -> list[Guess]:
        """The best first. `twin_of` is the label of the same input in the first bank."""
        if key not in known.INPUTS:
            return []
        labels, (names, meaning) = self._labels, known.INPUTS[key]
        first = dict.fromkeys(labels.called([*twins(twin_of), *names]))
        named, described = labels.named(KINDS[key].names), labels.described(meaning)
        scores = {label: 100.0 - place for place, label in enumerate(first)}
        of_others = labels.called(name for it in known.INPUTS.values() for name in it.names)
        for label in (named | described) - {*first, *of_others}:
            scores[label] = 2 * (label in named) + 2 * (label in described)
        doubted = {label for label in scores if self._is_doubtful(key, label, label in first)}
        for label in doubted:
            scores[label] -= 3
        plain = {label for label in scores.keys() - doubted if self._is_plain(key, label, named)}
        for label in plain - first.keys():
            scores[label] += _PLAIN_BONUS

        ranked = []
        order = sorted(scores.keys() - set(taken), key=lambda it: (-scores[it], len(it), it))
        for label in order[:_MOST_READ]:
            with contextlib.suppress(InputError):
                it = self._a2l.measurement(label)
                if (bonus := _bonus(key, it, label in first or label in named)) is not None:
                    is_convincing = label in plain and _has_own_unit(key, it)
                    guess = Guess(
                        it, label in labels.called(names), is_convincing, label in doubted
                    )
                    ranked.append((scores[label] + bonus * (label not in first), guess))
        ranked.sort(key=lambda pair: -pair[0])
        guesses = [guess for _, guess in ranked[:SHOWN]]
        # A description is often copied from a sensor's value to all that is computed from it.
        if (
            ranked[1:]
            and ranked[0][0] == ranked[1][0]
            and guesses[0].measurement.label not in named
        ):
            guesses[0] = guesses[0]._replace(is_convincing=False)
        return guesses

    def _is_plain(self, key: str, label: str, named: set[str]) -> bool:
        """A name that looks like the input must be plain, and so must any description."""
        meaning = self._labels.meanings[label].strip()
        if label in named and (
            not is_plain(key, label) or counts_cylinders(label, self._labels.meanings)
        ):
            return False
        return is_plain(key, meaning) if meaning else label in named

    def _is_doubtful(self, key: str, label: str, is_expected: bool) -> bool:
        if is_expected:
            return False
        text = self._labels.meanings[label].lower()
        is_second = key in SECOND_BANK
        if is_other_bank(key, label) and not (is_second and re.search(r"bank.?2", text)):
            return True
        if KINDS[key].quantity in (units.FLAG, units.DEAD_TIME):
            return bool(re.search(known.DIAGNOSIS, text))
        is_derived = label.lower() in known.NOT_THE_SENSOR or re.search(known.NOT_MEASURED, text)
        return bool(is_lookalike(key, label) or is_derived)


def twins(label: str) -> Iterator[str]:
    """What a label of the first bank may be called in the second, as te2_w for te_w."""
    if "1" in label:
        yield "2".join(label.rsplit("1", 1))
    elif label:
        yield re.sub(r"(_w)?$", r"2\g<0>", label, count=1)


def is_effective(label: str) -> bool:
    """Whether an injection time is known to leave out the injector's dead time."""
    return label.lower() in known.EFFECTIVE_TIMES


def _has_own_unit(key: str, it: Measurement) -> bool:
    """False for what may be the sensor's frequency, current or raw count."""
    if units.has_unit(it.unit):
        return KINDS[key].quantity.find_unit(it.unit) is not None
    texts = (it.label, it.long_identifier)
    return all(is_plain(key, text, has_unit=False) == is_plain(key, text) for text in texts)


def _bonus(key: str, it: Measurement, is_named: bool) -> float | None:
    """What its unit and type add. None if they rule it out."""
    quantity = KINDS[key].quantity
    is_flag = it.limits[1] <= 1 or (it.bit_mask or 0).bit_count() == 1
    is_flag |= bool(re.search(known.ON_OFF, it.long_identifier.lower()))
    fits = quantity.find_unit(it.unit) is not None
    if quantity is units.FLAG:
        return None if units.has_unit(it.unit) or not (is_flag or is_named) else 2 * is_flag
    if not fits and (units.is_unit(it.unit) or (units.has_unit(it.unit) and not is_named)):
        return None
    if is_flag and not fits and quantity is not units.BANK:
        return None
    return 2 * fits + 0.5 * (it.dtype.itemsize > 1)


class OutputSuggester:
    """Finds characteristics that can be written, and are not about a diagnosis."""

    def __init__(self, a2l: Description) -> None:
        self._a2l = a2l
        self._labels = _Labels(a2l.characteristic_labels)

    def outputs(self, role: str) -> list[Characteristic]:
        """For the trim or the pedal, the best first."""
        labels, (names, meaning) = self._labels, known.OUTPUTS[role][1]
        others = labels.named(meaning) | labels.described(meaning)
        return self._usable([*labels.called(names), *sorted(others)])

    def switches(self, function: Signal) -> list[tuple[Characteristic, float | None]]:
        """What may switch a function off, with the value if that is known."""
        labels = self._labels
        values = {name.lower(): value for name, value in known.SWITCHES.get(function, {}).items()}
        if found := self._usable(labels.called(values)):
            return [(it, values[it.label.lower()]) for it in found]
        meaning = known.INPUTS[function].meaning
        others = labels.named(meaning) | labels.described(meaning)
        others &= labels.named(known.SWITCH) | labels.described(known.SWITCH)
        return [(it, None) for it in self._usable(sorted(others))]

    def _usable(self, labels: list[str]) -> list[Characteristic]:
        found = []
        for label in list(dict.fromkeys(labels))[:_MOST_READ]:
            if not re.search(known.DIAGNOSIS, f"{label} {self._labels.meanings[label]}".lower()):
                with contextlib.suppress(InputError):
                    found.append(self._a2l.characteristic(label))
        return [it for it in found if not it.is_read_only][:SHOWN]
