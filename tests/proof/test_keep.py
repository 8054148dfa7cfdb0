"""On CAN one set of values serves all points, so a proof keeps none that would harm another."""

from mixid.procedure.proof.terms import Terms
from tests.support.proof import ORIGIN, ready_loop, true_results


def test_values_that_another_point_would_suffer_from_are_not_kept():
    loop = ready_loop()
    here = true_results(loop)
    alike = [each.model_copy(update={"load_pct": 45}) for each in here]
    as_the_ecu_has_it = true_results(loop, tau_s=0.12, alpha=0.78, beta=0.14, b=0.05, c=0.5)
    elsewhere = {"load_pct": 80, "film_structure": "bank"}
    unlike = [each.model_copy(update=elsewhere) for each in as_the_ecu_has_it]
    terms = Terms(others=alike + unlike)
    assert loop.control.prove(ORIGIN, here, True, loop.now_s, terms) is None
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu) == ("better", "old")
    assert proof.reason.endswith("predicted to do worse at 2500 rpm and 80% load.")
