"""Proofs: the excursions that were measured on the engine, before and after."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import htpy as h

from mixid.model.load_step import Size
from mixid.report.elements import bullets, table
from mixid.report.excursions import Column, change, excursion_charts, size_text
from mixid.report.places import Place, nominal, where
from mixid.results.evidence import Excursion
from mixid.results.proof import Attempt, BankProof, Held, Proof, ProofStatus

_TITLE = "Proofs on the engine"
_VERDICTS: dict[ProofStatus, str] = {
    "better": "✓ Better",
    "no_clear_change": "= No clear change",
    "worse": "✕ Worse",
    "aborted": "✕ Aborted",
}
_LEFT_WITH: dict[Held, str] = {
    "old": "old values",
    "new": "new values (in RAM)",
    "other": "neither old nor new values",
    "unknown": "values that could not be read back",
}
_LETTERS: dict[ProofStatus, str] = {"no_clear_change": "=", "worse": "W", "aborted": "A"}
_FLAGS = {"=": "no clear change", "W": "worse on some bank", "A": "aborted"}
_KEYS = {"old": "before", "new": "after", "bound": "noise in the measurement"}
_NO_BANK = BankProof(bank=0, result_id="", inverse_is_stable=True, old=Attempt(), new=Attempt())
"""Gives a row to a proof that ended before it had any bank."""


class _Row(NamedTuple):
    """One bank of a proof."""

    place: Place
    proof: Proof
    old: Attempt
    new: Attempt

    @property
    def noise_pct(self) -> float | None:
        """The larger, by which the verdict goes."""
        both = (self.old.noise_pct, self.new.noise_pct)
        return max((each for each in both if each is not None), default=None)


class _Subject(NamedTuple):
    """What some proofs have in common."""

    campaign: str | None
    tables: str | None
    """The id of the new tables."""


def proofs_section(proofs: Sequence[Proof], fitted_id: str | None = None) -> h.Node:
    """Nothing if there are none. `fitted_id` is that of the new tables on the same page."""
    groups = [
        [_heading(subject, own, fitted_id), before_and_after(own)]
        for subject, own in _grouped(proofs).items()
    ]
    return h.section(id="proofs")[h.h2[_TITLE], groups] if groups else None


def _grouped(proofs: Sequence[Proof]) -> dict[_Subject, list[Proof]]:
    """A proof that ended before it had tables goes with the others of its campaign."""
    campaigns = [proof.command_id if proof.set_point else None for proof in proofs]
    pairs = list(zip(campaigns, proofs, strict=True))
    usual = {campaign: it.calibration.id for campaign, it in pairs if campaign and it.calibration}
    groups: dict[_Subject, list[Proof]] = {}
    for campaign, proof in pairs:
        tables = proof.calibration.id if proof.calibration else usual.get(campaign or "")
        groups.setdefault(_Subject(campaign, tables), []).append(proof)
    return groups


def _heading(subject: _Subject, proofs: Sequence[Proof], fitted_id: str | None) -> h.Node:
    title = f"Campaign {subject.campaign}" if subject.campaign else "Single points"
    proved = next((proof.calibration for proof in proofs if proof.calibration), None)
    if proved is None:
        return h.h3(".part")[title]
    is_shown = "are" if proved.id == fitted_id else h.b["are not"]
    return [
        h.h3(".part")[f"{title}: calibration {proved.id}"],
        h.p[
            f"Tables of {proved.strategy}: {', '.join(proved.labels)}.",
            [" They ", is_shown, " the new tables above."] if fitted_id else None,
        ],
    ]


def before_and_after(proofs: Sequence[Proof]) -> h.Node:
    """A summary, charts and a table of proofs that belong together."""
    asked = (proof.set_point or proof for proof in proofs)
    points = nominal([Place(it.speed_rpm, it.load_pct, None, 0) for it in asked])
    rows = [
        _Row(point._replace(bank=bank.bank), proof, bank.old, bank.new)
        for point, proof in sorted(zip(points, proofs, strict=True), key=lambda it: it[0].order)
        for bank in proof.banks or [_NO_BANK]
    ]
    columns = [
        Column(
            row.place,
            {"old": _rms(row.old), "new": _rms(row.new), "bound": row.noise_pct},
            _LETTERS.get(row.proof.status, ""),
        )
        for row in rows
        if row.proof.banks
    ]
    return [
        _summary(proofs, points, rows),
        excursion_charts("measured excursion (% RMS, log scale)", columns, _KEYS, _FLAGS),
        h.p(".aside")[
            "Peak / RMS in percent, as measured. Noise is part of each RMS, before / after."
            " Predicted is the model's After, with no noise. A verdict is of all banks together."
        ],
        _table(rows),
    ]


def _summary(proofs: Sequence[Proof], points: Sequence[Place], rows: Sequence[_Row]) -> h.Node:
    counts = Counter(proof.status for proof in proofs)
    verdicts = ", ".join(f"{counts[it]} {it.replace('_', ' ')}" for it in _VERDICTS if counts[it])
    pairs = [
        (old, new)
        for row in rows
        if row.proof.status != "aborted"
        and (old := _size(row.old.measured))
        and (new := _size(row.new.measured))
    ]
    gain = "None has measured both before and after."
    if pairs:
        gain = (
            "As measured, the new values took the peak of lambda's excursion"
            f" {change([old for old, _ in pairs], [new for _, new in pairs])}."
        )

    def remarks() -> Iterator[h.Node]:
        def at(field: str, value: str) -> str | None:
            both = zip(points, proofs, strict=True)
            own = [point for point, proof in both if getattr(proof, field) == value]
            return where(own, points, "proofs") if own else None

        if words := at("status", "worse"):
            yield [h.b["It got worse"], f" {words}."]
        for held, values in _LEFT_WITH.items():
            if words := at("in_ecu", held):
                left = f"The ECU was left with {values}"
                yield [left if held in ("old", "new") else h.b[left], f" {words}."]

    count = f"{len(proofs)} proof{'s' * (len(proofs) != 1)}"
    return h.div(".summary")[h.p[f"{count}: {verdicts}. {gain}"], bullets(".limits", remarks())]


def _table(rows: Sequence[_Row]) -> h.Node:
    def cells(row: _Row, is_first: bool) -> list[h.Node]:
        proof, sides = row.proof, (row.old, row.new)
        noise = " / ".join("–" if it.noise_pct is None else f"{it.noise_pct:.2f}" for it in sides)
        step = "" if proof.load_step_pct is None else f"{proof.steps} × {proof.load_step_pct:.0f}%"
        whole: list[h.Node] = [
            step,
            h.span(f".badge.{proof.status}")[_VERDICTS[proof.status]],
            _LEFT_WITH[proof.in_ecu],
            [proof.reason, h.small[" ", " · ".join(filter(None, [proof.id, proof.comment]))]],
        ]
        return [
            *row.place.labels[:2],
            row.place.bank or "–",
            size_text(_size(row.old.measured)),
            h.b[size_text(_size(row.new.measured))],
            noise,
            size_text(_size(row.new.predicted)),
            *(whole if is_first else [None] * len(whole)),
        ]

    header = ["rpm", "% load", "Bank", "Before", "After", "Noise", "Predicted", "Steps"]
    header += ["Verdict", "ECU left with", "Reason, and id"]
    body = [cells(row, not i or rows[i - 1].proof is not row.proof) for i, row in enumerate(rows)]
    return table(".points.proofs", header, body)


def _size(excursion: Excursion | None) -> Size | None:
    return Size(excursion.peak_pct, excursion.rms_pct) if excursion else None


def _rms(attempt: Attempt) -> float | None:
    return attempt.measured.rms_pct if attempt.measured else None
