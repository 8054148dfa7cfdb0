import itertools
import random

import pytest

from mixid.campaign.route import MAX_POINTS, plan, travel
from mixid.cli import main
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from tests.support.broker import free_port
from tests.support.cell import write_settings
from tests.support.points import map_points


def test_the_route_snakes_through_every_point_in_whatever_order_they_come():
    points = map_points()
    route = plan(points, Settings())
    assert sorted(route) == sorted(points)
    assert plan(random.Random(0).sample(points, len(points)), Settings()) == route
    assert travel(route) < 0.65 * travel(points)
    assert max(abs(a[1] - b[1]) for a, b in itertools.pairwise(route)) <= 20


@pytest.mark.parametrize("corner", list(itertools.product((2000, 3000), (20, 60))))
def test_the_route_begins_near_the_engine(corner):
    assert plan(itertools.product((2000, 3000), (20, 40, 60)), Settings(), corner)[0] == corner


@pytest.mark.parametrize(
    ("points", "sections", "words"),
    [
        ([], {}, "1 to 400"),
        (((1000 + n, 50) for n in itertools.count()), {}, "1 to 400"),
        ([(2000, 50), (2000.0, 50.0)], {}, "2 times"),
        ([(2000, 50), (4001, 50)], {"limits": {"max_speed_rpm": 4000}}, "4001 rpm.*limits"),
        ([(499, 50)], {}, "499 rpm.*limits"),
        ([(2000, 0)], {}, "above 0"),
        ([(2000, 81)], {"campaign": {"max_load_pct": 80}}, "max_load_pct"),
        ([(2000, 50)], {"warm_up": {"enabled": True}}, "warm engine"),
    ],
)
def test_refusals(points, sections, words):
    with pytest.raises(InputError, match=words):
        plan(points, Settings(**sections))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "give --speeds"),
        ("resume --points 2000@50", "give --speeds"),
        ("--speeds 2000", "both"),
        ("--speeds fast --loads 50", "write numbers"),
        ("--points 2000", "2000@50"),
        ("--points 2000@nan", "positive"),
        ("--speeds 1000:5000:100 --loads 10:100:5", f"more than {MAX_POINTS}"),
        ("--points 1500@20:50:10 2000,2500@20", "cannot connect"),
    ],
)
def test_the_shell_command_names_what_is_wrong(tmp_path, capsys, arguments, words):
    config = write_settings(tmp_path, free_port())
    assert main(["campaign", *arguments.split(), "--config", str(config)]) == 2
    errors = capsys.readouterr().err
    assert words in errors
    assert errors.count("\n") == 1
