import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.daemon.schemas import schemas
from mixid.remote.messages import MAX_COMMAND_BYTES, Reply, Request, parse_request
from tests.support.parts import ROOT

IDENTIFY = b'{"id": "a", "action": "identify"}'


@pytest.mark.parametrize(
    "payload", [IDENTIFY, b"\xef\xbb\xbf" + IDENTIFY + b"\r\n", IDENTIFY.ljust(MAX_COMMAND_BYTES)]
)
def test_sound_commands(payload):
    assert parse_request(payload) == Request(id="a", action="identify")


@pytest.mark.parametrize(
    ("payload", "command_id", "words"),
    [
        (b"", None, "not JSON"),
        (b"identify", None, "not JSON"),
        (IDENTIFY.decode().encode("utf-16"), None, "UTF-8"),
        (b'{"id": "\\ud800", "action": "abort"}', None, "not JSON"),
        (b"[" * 9999, None, "not JSON"),
        (b"[]", None, "not a JSON object"),
        (IDENTIFY.ljust(MAX_COMMAND_BYTES + 1), None, "64 KiB"),
        (b'{"action": "identify"}', None, "'id'"),
        (b'{"id": 7, "action": "identify"}', None, "string"),
        (b'{"id": "", "action": "identify"}', "", "'id'"),
        (b'{"id": "a", "action": "go"}', "a", "'identify', 'campaign'"),
        (b'{"id": "a", "action": "identify", "loads_pct": [5]}', "a", "takes no loads_pct"),
        (b'{"id": "a", "action": "campaign", "loads_pct": [5]}', "a", "or points"),
        (b'{"id": "a", "action": "campaign", "speeds_rpm": [NaN]}', "a", "'speeds_rpm.0'"),
        (b'{"id": "a", "action": "campaign", "points": [{"rpm": 1}]}', "a", "'points.0."),
        (b'{"id": "a", "action": "identify", "max_trim_pct": 25}', "a", "max_trim_pct"),
    ],
)
def test_refusals_name_the_cause(payload, command_id, words):
    reply = parse_request(payload)
    assert (reply.id, reply.accepted) == (command_id, False)
    assert words in reply.reason


VALUES = st.recursive(st.none() | st.floats() | st.text() | st.just("abort"), st.lists)
OBJECTS = st.dictionaries(st.sampled_from(["id", "action"]) | st.text(), VALUES)


@given(st.binary() | OBJECTS.map(lambda fields: json.dumps(fields).encode()))
def test_any_payload_is_a_command_or_gets_a_reply_that_can_be_sent(payload):
    parsed = parse_request(payload)
    if isinstance(parsed, Reply):
        assert json.loads(parsed.model_dump_json())["accepted"] is False
    else:
        assert parsed.model_dump(exclude_unset=True) == json.loads(payload)


def test_the_published_schemas_are_current():
    files = {path.name: path.read_text("utf-8") for path in (ROOT / "docs/schemas").iterdir()}
    assert files == schemas(), "run: python -m mixid.daemon.schemas docs/schemas"
