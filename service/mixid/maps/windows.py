"""The windows of a warm-up, each as a result at its own temperature."""

from mixid.model.film import Film, time_constant_s
from mixid.results.effects import effect
from mixid.results.result import Parameters, Result


def with_temperature(result: Result) -> Result:
    """A converged warm-up from before results had `conditions` is of its warmest window."""
    curves = result.checks.warm_up
    if result.conditions.coolant_c is not None or not (curves and curves.coolant_c):
        return result
    return _at(result, max(curves.coolant_c))


def windows_of(result: Result) -> list[Result]:
    """Those that converged, but for the last, which a converged result is itself.

    A window has its own film, and all else from the run's last window. That need not have
    converged, if it has determined the manifold, or with no HFM the dead time.
    """
    curves, found = result.checks.warm_up, result.parameters
    if not (curves and found and {*Film._fields} <= {*curves.curves}):
        return []
    if not (found.t_d if result.kind.is_by_pressure else found.tau_s).determined:
        return []
    films = (
        zip(curve.value, curve.std, strict=False)
        for curve in map(curves.curves.__getitem__, Film._fields)
    )
    rows = list(zip(curves.coolant_c, *films, strict=False))
    last_c = with_temperature(result).conditions.coolant_c
    if rows and last_c is not None and result.status == "converged":
        rows.remove(min(rows, key=lambda row: abs(row[0] - last_c)))
    windows = []
    for coolant_c, *film in rows:
        own = {
            name: getattr(found, name).model_copy(update={"value": value, "std": abs(std)})
            for name, (value, std) in zip(Film._fields, film, strict=True)
        }
        fields = {
            "id": f"{result.id} at {coolant_c:g} °C",
            "film_structure": curves.film_structure or result.film_structure,
            "parameters": _with_same_manifold(result, found, found.model_copy(update=own)),
            "checks": result.checks.model_copy(update={"compensation": None, "warm_up": None}),
        }
        windows.append(_at(result, coolant_c).model_copy(update=fields))
    return windows


def _at(result: Result, coolant_c: float) -> Result:
    conditions = result.conditions.model_copy(update={"coolant_c": coolant_c})
    return result.model_copy(update={"conditions": conditions})


def _with_same_manifold(result: Result, last: Parameters, own: Parameters) -> Parameters:
    """A tau_s by lambda includes the film's response to load, which grows with a colder film."""
    exponent, sample_s = effect(result.derived, "film_load_exponent"), result.sample_time_s
    is_sound = all(0 < each.alpha.value < 1 for each in (last, own))
    if not (exponent and sample_s and is_sound and result.kind == ("full", "lambda")):
        return own
    last_s, own_s = (it.a.value * time_constant_s(it.alpha.value, sample_s) for it in (last, own))
    tau_s = (own.tau_s.value or 0.0) - exponent.value * (own_s - last_s)
    return own.model_copy(update={"tau_s": own.tau_s.model_copy(update={"value": tau_s})})
