"""What a result is worth in a load step."""

import htpy as h

from mixid.report.wording import number
from mixid.results.evidence import Benefit, EcuValues, Excursion


def predicted_benefit(benefit: Benefit | None) -> h.Node:
    """None if the result predicts nothing."""
    if benefit is None:
        return None
    sentences = [
        f"A load step of {benefit.load_step_pct:g}% moves lambda by"
        f" {_size(benefit.uncompensated)} at its peak with no compensation, and by"
        f" {_size(benefit.compensated)} with this result's."
    ]
    if benefit.at_most and benefit.if_exact:
        sentences.append(
            f"That allows for the doubt of the parameters: with 95% certainty it is at most"
            f" {_size(benefit.at_most)}, and exact ones would leave {_size(benefit.if_exact)}."
        )
    else:
        sentences.append("This older result takes its parameters as exact.")
    if not benefit.inverse_is_stable:
        sentences.append("The film's exact inverse is unstable here, so it is approximated.")
    return h.div(".block.benefit")[
        h.h4["Predicted benefit"],
        h.p[" ".join(sentences)],
        h.p(".aside")[_values(benefit.values)] if benefit.values else None,
    ]


def _size(excursion: Excursion) -> str:
    return f"{excursion.peak_pct:.2f}% ({excursion.rms_pct:.2f}% RMS)"


def _values(values: EcuValues) -> str:
    film = ", ".join(
        f"{symbol} {number(name, getattr(values, name))}"
        for name, symbol in (("alpha", "α"), ("beta", "β"), ("a", "a"), ("b", "b"))
    )
    return (
        f"The ECU's values for that, tuned to this point: lag {number('tau_s', values.tau_s)} ms,"
        f" {film}, with {values.films:g} film(s) and poles per update of a film."
    )
