"""The refusals of a run or a campaign, and their order."""

from unittest import mock

import pytest

from mixid.campaign.machine import Campaign
from mixid.daemon.admission import Admission
from mixid.daemon.health import Health
from mixid.ecu.link import Capabilities
from mixid.results.result import Origin
from tests.support.loop import QUICK_BUS, Loop, settings_of


def running_loop(**sections):
    loop = Loop(settings_of(sim=QUICK_BUS | sections.pop("sim", {}), **sections))
    loop.run_for(0.2)
    return loop


def admission_to(loop):
    return Admission(loop.settings, loop.control, Health(), lambda: False, lambda: None)


def test_of_several_obstacles_the_user_gets_the_first():
    loop, health = running_loop(sim={"coolant_c": 40}), Health()
    control, now_s = loop.control, loop.now_s
    campaigns = [Campaign.new(loop.settings, "c", [(2000, 50)], now_s)]
    is_storing = mock.Mock(return_value=True)
    admission = Admission(
        loop.settings, control, health, is_storing, lambda: next(iter(campaigns), None)
    )
    admission.is_stopping = True
    health.report("bench name", "a twin")
    control.origin = Origin("can0", "earlier")
    control.capabilities = Capabilities(can_command=False, why_no_proof="No proof.")
    control.interruption = "The bus is lost."
    for words, remove in [
        ("A campaign is on", lambda: campaigns[0].pause("Paused.")),
        ("A campaign is paused", campaigns.clear),
        ("is stopping", lambda: setattr(admission, "is_stopping", False)),
        ("a twin", lambda: health.clear("bench name")),
        ("not stored yet", lambda: is_storing.configure_mock(return_value=False)),
        ("still being verified", control.conclude),
        ("No command frame", lambda: setattr(control, "capabilities", Capabilities(True, "No."))),
        ("bus is lost", lambda: setattr(control, "interruption", None)),
    ]:
        assert words in admission.command_obstacle(now_s)
        assert words in admission.new_campaign_obstacle(now_s)
        is_about_campaign = "campaign" in words
        assert (words in admission.run_obstacle(now_s)) != is_about_campaign
        assert (words in admission.resume_obstacle(now_s)) != is_about_campaign
        remove()
    assert "cold" in admission.run_obstacle(now_s, is_proof=True)
    assert "cold" in admission.resume_obstacle(now_s)


def test_a_link_that_cannot_carry_a_proof_refuses_only_proofs():
    loop = running_loop()
    loop.control.capabilities = Capabilities(can_command=True, why_no_proof="No proof.")
    admission = admission_to(loop)
    assert admission.command_obstacle(loop.now_s) is None
    assert admission.run_obstacle(loop.now_s, is_proof=True) == "No proof."


@pytest.mark.parametrize("question", ["command_obstacle", "new_campaign_obstacle"])
def test_nothing_starts_during_a_run_or_on_a_bench_that_only_listens(question):
    busy, listening = running_loop(), running_loop(can={"listen_only": True})
    assert busy.start() is None
    assert "in progress" in getattr(admission_to(busy), question)(busy.now_s)
    assert "only listens" in getattr(admission_to(listening), question)(listening.now_s)


def test_a_campaign_needs_the_load_but_no_steady_engine():
    loop = running_loop()
    loop.run_for(2.3)
    loop.bench.set_point(2200, 50)
    loop.run_for(0.8)
    assert "not steady" in admission_to(loop).command_obstacle(loop.now_s)
    assert admission_to(loop).new_campaign_obstacle(loop.now_s) is None
    no_load = running_loop(mapping={"load": False})
    assert "needs the load" in admission_to(no_load).new_campaign_obstacle(no_load.now_s)
