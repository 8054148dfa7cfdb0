"""Single runs under harder conditions, and on an engine with none of a real bench's effects."""

from collections.abc import Iterable

from bench.runs import Sections, sweep
from bench.scoring import HEADER, print_table, row

EVERY = 5
"""Of the map's 44 points."""
BASIC = {"model": "basic"}
CONDITIONS: dict[str, Sections] = {
    "Standard": {},
    "2% of frames lost": {"sim": {"frame_loss_pct": 2}},
    "0.3% misfires": {"sim": {"misfire_pct": 0.3}},
    "100 Hz bus": {"sim": {"bus_period_s": 0.01}},
    "3 cylinders": {"engine": {"cylinders": 3, "banks": 1}},
    "12 cylinders": {"engine": {"cylinders": 12}},
    "td 1 s": {"sim": {"t_d": 1.0}},
    "3 times the noise": {"sim": {"noise": 3}},
    "12 times the noise": {"sim": {"noise": 12}},
}


def main() -> None:
    def rows() -> Iterable[list[str]]:
        for name, sections in CONDITIONS.items():
            yield [name, *row(sweep(sections, EVERY))]
        for rate_hz in (200, 100):
            scored = sweep({"sim": {"bus_period_s": 1 / rate_hz}}, EVERY, has_marks=False)
            yield [f"No segment frames, {rate_hz} Hz", *row(scored)]
        yield ["No effects", *row(sweep({"sim": BASIC}, 2))]
        yield ['No effects, `model = "basic"`', *row(sweep({"sim": BASIC, "estimator": BASIC}, 2))]

    print_table(("Conditions", *HEADER), rows())


if __name__ == "__main__":
    main()
