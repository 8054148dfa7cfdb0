"""What `mixid check` finds out from the broker."""

from mixid.check.checklist import Checklist
from mixid.remote.access import anonymous_problem
from mixid.settings.root import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.mqtt import BrokerError, probe


def check_broker(settings: Settings, checklist: Checklist) -> None:
    """Check that the broker accepts the login."""
    try:
        is_local = probe(settings.mqtt)
        checklist.ok(f"broker: {settings.mqtt.host}:{settings.mqtt.port} accepts the login")
        if problem := anonymous_problem(settings, is_local):
            checklist.note(f"unless the daemon has a login, it will start no run: {problem}")
    except (BrokerError, InputError) as error:
        checklist.problem(str(error))
