"""Decodes a live bus's frames into signals, and encodes commands into frames. No I/O."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from mixid.ecu.dbc.command_frames import command_layout
from mixid.ecu.dbc.compensation_frames import CompensationLayout
from mixid.ecu.dbc.decoding import decoding
from mixid.ecu.dbc.inputs import BusInput, find_inputs, find_unwatched_lambda
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import bus_inputs, unmapped
from mixid.settings.root import Settings
from mixid.signals import Command, CompensationRequest, Signal, SignalBatch
from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.decoder import short_frames
from mixid_drivers.can.frame import Frame
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.rows import join
from mixid_drivers.timeline import DAMAGED_TIMES, LATE_FRAMES, LIVE, Stretch, Timeline


class BusCodec:
    """The translation that one bench's `[mapping]` describes."""

    def __init__(self, settings: Settings) -> None:
        """Loads the DBCs. Raises InputError if the mapping is unusable."""
        dbcs = DbcIndex.load(settings)
        inputs = find_inputs(dbcs, bus_inputs(settings))
        if lack := unmapped(settings, inputs | settings.xcp.inputs):
            raise InputError(f"{lack}; `mixid check` lists likely signals")
        check_channels(settings, inputs)
        self._layout = command_layout(settings, dbcs, inputs)
        self._can = settings.can
        own = list(self._layout.messages) if self._layout else []
        self._compensation: CompensationLayout | None = None
        self.why_no_proof: str | None = None
        """Why this bus cannot carry a proof. Identifications are not affected."""
        try:
            self._compensation = CompensationLayout(settings, dbcs, self._layout, inputs)
            own.append(self._compensation.request_message)
        except InputError as error:
            self.why_no_proof = f"This bus cannot carry a proof: {error}."
        self._command_ids = {(message.can_id, message.extended) for message in own}
        self.warnings = dbcs.warnings
        self.mapped = {signal for signal in Signal if signal in inputs}
        self.can_command = self._layout is not None and not settings.can.listen_only
        self.damage = Damage("frame")
        """Counts the frames that could not be used."""

        read = inputs | find_unwatched_lambda(dbcs, settings)
        self._decoder, self.converter = decoding(settings, read, self.damage)
        self._timeline = Timeline(len(self._decoder.selectors), LIVE, self.damage)
        self._frames_seen = 0
        self._end_s = 0.0
        # A batch cannot span a clock jump, so what follows one waits for the next `decode`.
        self._waiting: deque[Stretch] = deque(maxlen=2)

    @property
    def late_frames(self) -> int:
        """How many frames were skipped because their time did not fit among the others."""
        return self.damage.counts[LATE_FRAMES] + self.damage.counts[DAMAGED_TIMES]

    @property
    def short_frames(self) -> int:
        """How many frames were skipped as shorter than their DBC says."""
        kinds = set(map(short_frames, self._decoder.selectors))
        return sum(self.damage.counts[kind] for kind in kinds)

    def decode(self, frames: Sequence[Frame]) -> SignalBatch:
        """The readings and answers in one or more frames, given in order of arrival."""
        if stretch := self.stretch_of(frames):
            batch = self.converter.convert(stretch)
            self._end_s = batch.end_s
        else:
            batch = SignalBatch({}, self._end_s)
        answers = self._compensation.answers(frames) if self._compensation else ()
        return replace(batch, answers=answers) if answers else batch

    def stretch_of(self, frames: Sequence[Frame]) -> Stretch | None:
        """The first half of `decode`: the rows whose order is now certain, if any."""
        first = self._frames_seen + 1
        self._frames_seen += len(frames)
        rows = self._decoder.decode(FrameBatch.of(frames, range(first, first + len(frames))))
        for stretch in self._timeline.push(rows):
            if self._waiting and not stretch.clock_jumped:
                before = self._waiting.pop()
                stretch = before._replace(
                    rows=join([before.rows, stretch.rows]), end_us=stretch.end_us
                )
            self._waiting.append(stretch)
        return self._waiting.popleft() if self._waiting else None

    def encode(self, command: Command, alive_counter: int) -> list[Frame]:
        """The frames of a command; none on a bus that takes no commands."""
        if self._layout is None:
            return []
        return self._layout.encode(command, alive_counter, self._can.channel)

    def encode_request(self, request: CompensationRequest) -> list[Frame]:
        """The frame of a compensation request; none on a bus that takes none."""
        return [self._compensation.encode(request)] if self._compensation else []

    def is_command(self, frame: Frame) -> bool:
        """Whether a frame is a command or request, whoever sent it. This is the allow-list."""
        return (
            (frame.can_id, frame.extended) in self._command_ids
            and not (frame.remote or frame.error)
            and frame.channel not in self._can.extra_channels
        )


def check_channels(settings: Settings, inputs: dict[str, BusInput]) -> None:
    """Raise InputError if an input is on a channel that would not be opened."""
    opened = {settings.can.channel, *settings.can.extra_channels}
    for key, found in inputs.items():
        if found.selector.channels and not opened & set(found.selector.channels):
            raise InputError(
                f"mapping.{key}: {found} is not on an open channel;"
                " add its channel to can.extra_channels"
            )
