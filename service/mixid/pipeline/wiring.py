"""Finds the banks whose signals are not what they are mapped as. A model may well fit those."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.recovery.banks import answered_banks
from mixid.sampling.senders import contested, two_senders
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.signals import LAMBDA_OF_BANK, Signal

_MIN_LEVELS = 10
"""Two sensors at rest may read the same few values."""
_CURE = "Check the sensors' cables, lambda_1 and lambda_2 in the mapping, and the bank signal."


def shared_identifiers(
    signals: Signals, layout: EngineLayout, messages: Mapping[Signal, str]
) -> dict[int, str]:
    """By bank, the reason if one of its signals has two senders."""
    reasons: dict[int, str] = {}
    for names in contested(signals, layout.cylinders, layout.banks):
        for bank in range(1, layout.banks + 1):
            of_any = {*LAMBDA_OF_BANK.values(), Signal.INJECTION_MS, Signal.INJECTION_2_MS}
            of_others = of_any - {LAMBDA_OF_BANK[bank], layout.injection_of(bank)}
            if set(names) - of_others:
                reasons.setdefault(bank, two_senders(names, messages))
    return reasons


def crossed_lambdas(signals: Signals, layout: EngineLayout) -> dict[int, str]:
    """By bank, the reason if its lambda is, or may well be, measured in the other's exhaust."""
    if layout.banks != 2:
        return {}
    answered = answered_banks(signals, layout)
    doubtful = [bank for bank in LAMBDA_OF_BANK if answered.get(bank) != bank]
    first, second = (valid(signals.get(name, EMPTY)).value for name in LAMBDA_OF_BANK.values())
    shown = " and ".join(
        f"lambda_{bank} answers to the injections of bank {answered[bank]}"
        for bank in doubtful
        if bank in answered
    )
    if np.array_equal(first, second) and len(np.unique(first)) >= _MIN_LEVELS:
        cause = "lambda_1 and lambda_2 are the same readings, so both are of one meter."
    elif not shown:
        return {}
    elif len(doubtful) == 2:
        cause = f"The lambda signals seem to be exchanged between the banks: {shown}."
        if not layout.is_pairing_sure:
            cause += " Or each injection time is meant for the next mark: map injection_counter."
    else:
        cause = f"Both lambda signals seem to be of one bank's exhaust: {shown}."
    return dict.fromkeys(doubtful, f"{cause} {_CURE}")


def overruled(fields: dict[str, Any], reason: str | None) -> dict[str, Any]:
    """A bank's fields. If miswired, it keeps its values but teaches, tunes and blames nothing."""
    if reason is None:
        return fields
    if "parameters" not in fields:
        return fields | {"reason": f"{reason} {fields['reason']}"}
    diagnosis = fields["checks"].diagnosis
    notes = [note for note in fields["notes"] if not (diagnosis and note == diagnosis.text)]
    void = dict.fromkeys(("compensation", "diagnosis", "warm_up"))
    checks = fields["checks"].model_copy(update=void)
    verdict = {"status": "not_converged", "reason": reason, "notes": notes}
    return fields | verdict | {"checks": checks, "bench_evidence": None}
