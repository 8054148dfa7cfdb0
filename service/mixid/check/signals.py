"""What `mixid check` says of the signals that it has heard, from whatever source."""

from collections.abc import Mapping, Sequence

import numpy as np

from mixid.check.checklist import Checklist
from mixid.ecu.dbc.command_frames import CommandLayout
from mixid.ecu.findings import Findings
from mixid.ecu.inputs import KINDS, required_inputs
from mixid.ecu.rates import slow_inputs
from mixid.ecu.survey import Survey
from mixid.ecu.units import LAMBDA
from mixid.procedure.conditions import NEEDED_TO_COMMAND, SLOW_SIGNAL_FACTOR
from mixid.procedure.layout import contradiction
from mixid.sampling.clock import clock_mismatch
from mixid.sampling.crank import MIN_SPEED_RPM
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.resolution import INJECTIONS, rounding
from mixid.settings.root import Settings
from mixid.settings.section import AUTO
from mixid.signals import ECU_FUNCTIONS, LAMBDA_OF_BANK, Series, Signal, air_signal
from mixid_drivers.can.error_flood import CURE
from mixid_drivers.can.traffic import Traffic

LEAST_DRIFT_S = 0.075
"""For ClockRate. Less than the daemon's, since a check is short, and aborts nothing."""
# The factor by which lambda from air and fuel may differ from the measured one. A wrong unit, such
# as g/s for kg/h, gives more than this; a wrong injector flow rarely does.
_MAX_MIXTURE_ERROR = 2.5
_MG_PER_S_IN_KG_PER_H = 1e6 / 3600
_EXCITED = (*INJECTIONS, *LAMBDA_OF_BANK.values())
_FINE_STEP = 0.006
"""Of a signal's mean: a twentieth of a usual excitation's swing."""


def check_traffic(name: str, traffic: Traffic, checklist: Checklist, is_live: bool = True) -> None:
    """Report on the frames of a bus or a log."""
    if not traffic.frames:
        checklist.problem(f"{name}: no frames; check the ignition, the channel and the bit rate")
        return
    checklist.ok(f"{name}: {traffic}")
    check_error_frames(traffic, checklist, is_live)


def check_error_frames(traffic: Traffic, checklist: Checklist, is_live: bool = True) -> None:
    """A flood may cut a run off. What a log has caught between the error frames is sound."""
    if traffic.flood:
        (checklist.problem if is_live else checklist.note)(traffic.flood)
    elif count := traffic.error_frames:
        checklist.note(f"{count} stray error frame{'s' * (count > 1)}; if there are more, {CURE}")


def running_readings(series: dict[Signal, Series]) -> int:
    """How many readings show a running engine. The stretch with the most is the one to judge."""
    speed = series.get(Signal.SPEED_RPM)
    return int(np.count_nonzero(speed.value > MIN_SPEED_RPM)) if speed else 0


def check_inputs(
    inputs: Mapping[str, object], survey: Survey, findings: Findings, checklist: Checklist
) -> None:
    """List each input's rate and range. `inputs` has what to call its source."""
    for key in (key for key in KINDS if key in survey.tallies and key in inputs):
        tally = survey.tallies[key]
        gaps = tally.count - tally.available
        line = f"{key}: {tally.rate_hz:.4g} Hz, {survey.range_of(key)}"
        line += f", {gaps} of {tally.count} not available" * (0 < gaps < tally.count)
        plausible = tally.available and key not in findings.doubted
        (checklist.ok if plausible else checklist.note)(f"{line}; {inputs[key]}")
    if findings.absent:
        more = "; an event of the crank needs a turning engine" * bool(survey.labelled)
        checklist.problem(f"{findings.absent}; check that it is sent, and {survey.section}{more}")
    if findings.unheard:
        checklist.note(f"mapped but not heard: {', '.join(findings.unheard)}")
    for problem in findings.problems:
        checklist.problem(problem)
    for note in findings.notes:
        checklist.note(note)


def check_engine(
    settings: Settings, series: dict[Signal, Series], checklist: Checklist, marks: str = "marks"
) -> None:
    """Check that the signals agree with each other and with [engine]. `marks` come per segment."""
    if not series:
        return
    engine = settings.engine
    firing = detect_layout(series, engine)
    shape = f"{firing.cylinders} cylinders in {firing.banks} bank{'s' * (firing.banks > 1)}"
    if mismatch := clock_mismatch(series, engine) or contradiction(series, engine):
        checklist.problem(mismatch)
    elif firing.lacks_bank:
        checklist.note(f"the segments show {shape}; with no bank mapped, it is told from lambda")
    elif not firing.has_marks:
        checklist.note(
            f"no segment {marks}, so their instants come from speed and [engine]: {shape}"
        )
    elif (firing.cylinders, firing.banks) != (engine.cylinders, engine.banks):
        checklist.note(f"the segment {marks} show {shape}; set that in [engine]")
    else:
        checklist.ok(f"the segment {marks} show {shape}")

    if air_signal(series) is Signal.MANIFOLD_PRESSURE_KPA and engine.air_input != "hfm":
        _check_speed_density(settings, checklist)
    keys = (Signal.SPEED_RPM, Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS, Signal.LAMBDA_1)
    positive = [series[key].value[series[key].value > 0] for key in keys if key in series]
    if len(positive) < len(keys) or not all(map(len, positive)):
        return
    speed_rpm, air_kg_h, injection_ms, lambda_ = map(np.median, positive)
    if lambda_ > LAMBDA.usual[1]:  # fuel cut, in which an ECU may still compute a pulse
        return
    air_mg = air_kg_h * _MG_PER_S_IN_KG_PER_H * float(firing.segment_s(np.array(speed_rpm)))
    expected = air_mg / (engine.stoichiometric_ratio * engine.fuel_mg_per_ms * injection_ms)
    if not 1 / _MAX_MIXTURE_ERROR < expected / lambda_ < _MAX_MIXTURE_ERROR:
        checklist.note(
            f"air flow and injection time would give lambda {expected:.3g}, but it reads"
            f" {lambda_:.3g}; check their units, engine.cylinders and engine.injector_flow_mg_ms"
        )


def _check_speed_density(settings: Settings, checklist: Checklist) -> None:
    if reason := settings.estimator.why_unfit(Signal.MANIFOLD_PRESSURE_KPA):
        checklist.problem(reason)
        return
    checklist.ok("the air comes from manifold pressure and speed, so tau_s gets no value")
    if settings.engine.stated_injections == AUTO:
        checklist.note(
            "lambda does not always show batch injection; set engine.injections_per_cycle to how"
            " often an injector opens in a cycle"
        )


def check_rates(
    settings: Settings, survey: Survey, series: dict[Signal, Series], checklist: Checklist
) -> None:
    """Check that the inputs come often enough for a result, and in steps that are fine enough."""
    for name in (name for name in (air_signal(series), *_EXCITED) if name in series):
        found = rounding(name, series[name])
        if (
            found
            and not found.is_guess
            and found.step > _FINE_STEP * np.nanmean(series[name].value)
        ):
            checklist.note(f"{found}, which blurs the response; use a finer signal if there is one")
    if series:
        firing = detect_layout(series, settings.engine)
        has_marks = firing.has_marks or firing.lacks_bank  # a run tells the banks from lambda
    else:  # the engine stands
        has_marks = Signal.SEGMENT_COUNTER in survey.tallies
    if slow := slow_inputs(survey, series, has_marks):
        (checklist.problem if slow.prevents_result else checklist.note)(slow.sentence)


def check_command_frames(
    settings: Settings, layout: CommandLayout, traffic: Traffic | None, checklist: Checklist
) -> None:
    """Check that the bus can carry the commands, and that nobody else sends them."""
    checklist.ok(
        f"commands: {', '.join(map(str, layout.messages))} can hold all that [limits] allows"
    )
    for message in layout.messages:
        if traffic and traffic.has(message):
            checklist.note(f"somebody is sending {message}; no run can start unless that is mixid")
        if message.fd and not settings.can.fd:
            checklist.problem(f"{message} is a CAN FD frame; set can.fd = true")


def needed_to_command(settings: Settings) -> Sequence[Signal]:
    """Over XCP, mixid tells by itself whether its override is in force."""
    own = [Signal.OVERRIDE_ACTIVE] * bool(settings.xcp.command.roles)
    return [key for key in NEEDED_TO_COMMAND if key not in own]


def check_needs(
    settings: Settings, inputs: Mapping[str, object], survey: Survey, checklist: Checklist
) -> None:
    """Check the signals that the daemon requires before it overrides an ECU."""
    needed = needed_to_command(settings)
    for key in needed:
        if key not in inputs:
            checklist.problem(f"no run starts without {key}; map it, or set can.listen_only")
        elif survey.tallies and key not in survey.tallies:
            checklist.problem(f"no run starts without {key}, which was not heard; check the ECU")
    unseen = [name for key, name in ECU_FUNCTIONS.items() if key not in survey.tallies]
    if unseen and survey.tallies and not settings.xcp.command.roles:  # else said one by one
        checklist.note(f"with no status flag, a run cannot confirm as off: {', '.join(unseen)}")
    for name in (*required_inputs(settings, survey.tallies), *needed):
        limit_s = settings.limits.stale_s * (SLOW_SIGNAL_FACTOR if name == Signal.COOLANT_C else 1)
        tally = survey.tallies.get(name)
        if tally and 0 < tally.rate_hz < 1 / limit_s:
            checklist.problem(
                f"{name} comes every {1 / tally.rate_hz:.2g} s and would count as stale;"
                " send it more often, or raise limits.stale_s"
            )
