"""What `mixid check` reads of the labels that a run would write."""

from collections.abc import Container

import numpy as np

from mixid.check.checklist import Checklist
from mixid.ecu import units
from mixid.ecu.xcp.description import XcpEcu
from mixid.ecu.xcp.identity import working_pages
from mixid.ecu.xcp.outputs import WATCHDOG
from mixid.ecu.xcp.target import Target, span_text
from mixid.settings.root import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource


async def check_outputs(
    settings: Settings,
    master: Master,
    ecu: XcpEcu,
    unlocked: Container[int],
    checklist: Checklist,
) -> None:
    """Take a run's steps up to its first write. `unlocked` has each resource that needed a key."""
    try:
        await master.unlock(Resource.CALIBRATION)
        was_locked = Resource.CALIBRATION in unlocked
        checklist.ok(
            f"calibration: {'locked, and xcp.key_hook opens it' if was_locked else 'not locked'}"
        )
    except XcpError as error:
        checklist.problem(f"calibration: {error}")
    try:
        if not (pages := await working_pages(master, ecu.segments, ecu.reference_pages)):
            checklist.ok("calibration page: the ECU reports no pages")
        else:
            page = " and ".join(map(str, sorted(set(pages.values()))))
            checklist.ok(f"calibration page: the ECU runs on page {page}, where writes go")
    except XcpError as error:
        checklist.problem(str(error))
    for output in ecu.outputs:
        it = output.characteristic
        try:
            if it.dtype.itemsize > master.max_cell_size:
                raise output.refuse("is wider than a packet, so it cannot be written at once")
            record = await master.read(it.address, it.extension, it.record_size, sure=True)
            _show(settings, Target(settings, output, record), checklist)
        except InputError as error:
            checklist.problem(str(error))
        except XcpError as error:
            checklist.problem(f"{output.key}: {it.label} cannot be read: {error}")
            if not isinstance(error, RefusedError):  # each further label would wait in vain
                return


def _show(settings: Settings, target: Target, checklist: Checklist) -> None:
    """A label's present value, and what a run would make of it."""
    output = target.output
    it, own = output.characteristic, output.decode(target.place.original)
    line = f"{output.key}: {it.label} is {span_text(own)}" + f" {it.unit}" * units.has_unit(it.unit)
    low, high = it.limits
    allowed = f"the A2L's {low:g} to {high:g}"
    if output.role == WATCHDOG:
        checklist.ok(f"{line}, and a run counts it up")
    elif output.role == "fixed_injection_time":
        checklist.ok(f"{line}, and a run sets it within {allowed}")
    elif output.role in ("disable", "fix_injection"):
        checklist.ok(f"{line}, and {output.constant:g} in a run")
    else:
        limits, is_trim = settings.limits, output.role == "injection_trim"
        most_pct = limits.max_trim_pct if is_trim else limits.max_pedal_offset_pct
        change = most_pct * (own / 100 if output.is_factor else output.per_unit)
        reach = np.concatenate([own - change, own + change])
        line += f"; [limits] allows {span_text(reach)}"
        if low <= reach.min() and reach.max() <= high:
            checklist.ok(f"{line}, within {allowed}")
        else:
            checklist.note(f"{line}, but a run keeps within {allowed}, so its steps may be smaller")
