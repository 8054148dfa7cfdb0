"""Compensation requests, as a proof makes them."""

from mixid.model.compensation import Compensation
from mixid.signals import Command, CompensationRequest, Operation

SOUND = Compensation(0.2, 0.75, 0.1, 0.7, -0.05)
UNSTABLE = Compensation(0.2, 0.7, 0.1, 0.9, 0.05)
COMMIT, KEEP = CompensationRequest(Operation.COMMIT), CompensationRequest(Operation.KEEP)
READ = CompensationRequest(Operation.READ, 2, 0)
PROVING = Command(override=True, compensate=True)


def writes(values, banks=(1, 2)):
    return [
        CompensationRequest(Operation.WRITE, bank, slot, value)
        for bank in banks
        for slot, value in enumerate(values)
    ]
