"""The Calibration view: the tables before and after, the proofs, and the downloads."""

from collections.abc import Mapping

import htpy as h

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.report.calibration import calibration_id, calibration_section
from mixid.report.elements import bullets
from mixid.report.heat_maps import maps_section
from mixid.report.proofs import proofs_section
from mixid.results.load import Outcomes
from mixid.settings import Settings
from mixid.web.views.frame import choice, field, hidden
from mixid_drivers.errors import InputError

ALL_RESULTS = ""
DOWNLOADS = {
    "mixid.dcm": "DCM",
    "mixid.msqpart": "Partial tune",
    "mixid-report.html": "Report",
    "mixid-bundle.zip": "Bundle",
}
"""By the file's name."""


def subject_form(campaigns: Mapping[str, str], chosen: str | None, needs_ecu: bool) -> h.Node:
    """With `needs_ecu`, the present tables can be had only from the ECU."""
    options = {**campaigns, ALL_RESULTS: "All results"}
    reading = h.form(".fields", method="post", action="/calibration")[
        hidden(campaign=chosen or ALL_RESULTS),
        h.button["Read the ECU's tables, and fit them"],
        h.small["This connects to the ECU. With calibration.dataset set, the fit needs no ECU."],
    ]
    return h.div(".card.stack")[
        h.form(".fields", action="/calibration")[
            field("From the results of", choice("campaign", options, chosen or ALL_RESULTS)),
            h.button(".plain")["Show"],
        ],
        reading if needs_ecu else None,
    ]


def calibration_body(
    job_id: str, outcomes: Outcomes, fit: TableFit | TuneFit | InputError | None, settings: Settings
) -> h.Node:
    """Without [calibration], the maps stand in for the ECU's tables."""
    results = [result for result in outcomes.results if not result.excluded]
    proofs = [proof for proof in outcomes.proofs if not proof.excluded]
    fitted = fit.fitted if isinstance(fit, TableFit | TuneFit) else None
    converged = sum(result.status == "converged" for result in results)
    tables = calibration_section(fit) if fit else None
    has_dataset = fitted is not None
    if not settings.calibration.strategy and converged:
        has_dataset, no_links = True, {id(result): "" for result in results}
        tables = [
            maps_section(results, no_links, None, None, tuned=True) or h.p["One point is no map."],
            h.p(".aside")["With [calibration] set, this view fits the ECU's own tables."],
        ]
    dcm, tune, *others = DOWNLOADS
    names = [tune if settings.calibration.is_of_tune else dcm] * has_dataset + others
    tally = f"{converged} of {len(outcomes.results)} results are converged and included."
    return [
        h.nav(".fields", aria_label="Downloads")[
            [
                h.a(".button", href=f"/jobs/{job_id}/{name}", data_made=True)[
                    f"↓ {DOWNLOADS[name]}"
                ]
                for name in names
            ],
            h.p(".aside")[tally],
        ],
        bullets(".notes", outcomes.notes),
        tables,
        proofs_section(proofs, calibration_id(fitted) if fitted else None)
        or h.section[h.h2["Proofs on the engine"], h.p["There are none yet. See `mixid prove`."]],
    ]
