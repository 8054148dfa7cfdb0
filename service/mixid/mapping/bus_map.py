"""A live bus in mixid's terms: frames become signals, and commands become frames."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from mixid.mapping.bus_inputs import BusInput, decoding, find_inputs
from mixid.mapping.calibration import CalibrationLayout
from mixid.mapping.catalogue import Catalogue
from mixid.mapping.commands import CommandLayout, wanted_command
from mixid.mapping.inputs import unmapped, uses_default_bus, wanted_inputs
from mixid.settings.root import Settings
from mixid.signals import CalibrationRequest, Command, Signal, SignalBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.frame import Frame
from mixid_drivers.frame_batch import FrameBatch
from mixid_drivers.rows import join
from mixid_drivers.timeline import LIVE, Stretch, Timeline


class BusMap:
    """The mapping of one bench."""

    def __init__(self, settings: Settings) -> None:
        """Loads the DBCs. Raises InputError if the mapping is unusable."""
        catalogue = Catalogue.load(settings.mapping)
        sources = wanted_inputs(settings, uses_default_bus(settings.mapping))
        inputs = find_inputs(catalogue, sources)
        if lack := unmapped(settings, inputs):
            raise InputError(f"{lack}; `mixid check` lists likely signals")
        check_channels(settings, inputs)
        self._layout = command_layout(settings, catalogue, inputs)
        self._can = settings.can
        own = list(self._layout.messages) if self._layout else []
        self._calibration: CalibrationLayout | None = None
        self.why_no_proof: str | None = None
        """Why this bus cannot carry a proof. That stands in the way of nothing else."""
        try:
            self._calibration = CalibrationLayout(settings, catalogue, self._layout, inputs)
            own.append(self._calibration.request_message)
        except InputError as error:
            self.why_no_proof = f"This bus cannot carry a proof: {error}."
        self._command_ids = {(message.can_id, message.extended) for message in own}
        self.warnings = catalogue.warnings
        self.mapped = {signal for signal in Signal if signal in inputs}
        self.can_command = self._layout is not None and not settings.can.listen_only
        self.damage = Damage("frame")
        """Counts the frames that could not be used."""

        self._decoder, self._converter = decoding(settings, inputs, self.damage)
        self._timeline = Timeline(len(self._decoder.selectors), LIVE, self.damage)
        self._frames_seen = 0
        self._end_s = 0.0
        # A batch cannot span a clock jump, so what follows one may have to wait for a call.
        self._waiting: deque[Stretch] = deque(maxlen=2)

    def decode(self, frames: Sequence[Frame]) -> SignalBatch:
        """The readings in some frames, which must be at least one, in order of arrival."""
        batch = self._readings(frames)
        answers = self._calibration.answers(frames) if self._calibration else ()
        return replace(batch, answers=answers) if answers else batch

    def _readings(self, frames: Sequence[Frame]) -> SignalBatch:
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
        if not self._waiting:
            return SignalBatch({}, self._end_s)
        batch = self._converter.convert(self._waiting.popleft())
        self._end_s = batch.end_s
        return batch

    def encode(self, command: Command, alive_counter: int) -> list[Frame]:
        """The frames of a command; none on a bus that takes no commands."""
        if self._layout is None:
            return []
        return self._layout.encode(command, alive_counter, self._can.channel)

    def encode_request(self, request: CalibrationRequest) -> list[Frame]:
        """The frame of a calibration request; none on a bus that takes none."""
        return [self._calibration.encode(request)] if self._calibration else []

    def is_command(self, frame: Frame) -> bool:
        """Whether a frame is one of those that are encoded here, whoever sent it."""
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


def command_layout(
    settings: Settings, catalogue: Catalogue, inputs: dict[str, BusInput]
) -> CommandLayout | None:
    """None if the mapping has no commands. Raises InputError if they are not safe to send."""
    command = wanted_command(settings.mapping)
    if command is None:
        return None
    layout = CommandLayout(settings, command, catalogue)
    for message in layout.messages:
        for key, (selector, _, _) in inputs.items():
            same_bus = not selector.channels or settings.can.channel in selector.channels
            if same_bus and selector.matches(message):
                raise InputError(
                    f"mapping.command: {message} would be read back as mapping.{key};"
                    " send commands in a message of their own"
                )
    return layout
