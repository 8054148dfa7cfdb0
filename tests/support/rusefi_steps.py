"""Load steps with no noise on the virtual engine, whose ECU is the model of rusEFI's wall wetting.

Nothing in the steps uses the product's strategy or its model of a load step, so they can judge it.
"""

import numpy as np

from mixid.model.load_step import STANDARD_STEP_PCT, Size
from mixid.results.result import NO_VALUE, Conditions
from mixid.simulator.ecu.rusefi_wall import RusefiWall
from mixid.simulator.engine import FULL_CHARGE_KPA, FULL_CHARGE_MG
from tests.support.calibrations import STEADY, perfect_results, steady_engine
from tests.support.load_steps import from_rest_pct, load_steps, quiet_engine
from tests.support.loop import settings_of
from tests.support.proof import true_plant
from tests.support.tunes import CURVES

OFF = {"wwaeTau": 0.0, "wwaeBeta": 0.0}


def excursion_pct(tune, sim, point, **engine_keys):
    """Lambda's RMS in a step up and down, with these constants in the ECU."""
    at = {"speed_rpm": point[0], "load_pct": point[1]}
    settings = settings_of(sim=sim | STEADY | at, engine={"air_input": "pressure"} | engine_keys)
    engine, build = quiet_engine(settings), settings.engine
    wall = RusefiWall(tune | {"complexWallModel": tune.get("complexWallModel") == CURVES})

    marks_s, metered_mg = [], []

    def injection_ms(firing):
        """From a pressure that is held for a segment, by a task of 5 ms."""
        marks_s.append(engine.mark_s)
        metered_mg.append(engine.metered_mg(engine.mark_s))
        age_s = (0.005 + engine.segment_s * (build.air_input == "pressure")) / 2
        air_mg = np.interp(engine.mark_s - age_s, marks_s[-8:], metered_mg[-8:])
        wanted_ms = air_mg / build.stoichiometric_ratio / build.injector_flow_mg_ms
        map_kpa = FULL_CHARGE_KPA * engine.pressure_mg(engine.mark_s) / FULL_CHARGE_MG
        state = engine.speed_rpm, map_kpa, engine.dynamometer.coolant_c
        return wall.inject(firing % build.cylinders, wanted_ms, *state)

    hold_s = true_plant(steady_engine(sim, point)).hold_s
    _, lambdas = load_steps(settings, engine, injection_ms, hold_s, STANDARD_STEP_PCT)
    return Size.of(from_rest_pct(lambdas)).rms


def true_results(sim, points, air_input="pressure"):
    """What identifications with no error would give, with the pressure and the coolant."""
    found = []
    for result in perfect_results(sim, points):
        coolant_c, kpa = sim.get("coolant_c", 90), FULL_CHARGE_KPA * result.load_pct / 100
        name = f"{coolant_c}-{result.id}"
        conditions = Conditions(coolant_c=coolant_c, manifold_pressure_kpa=kpa)
        changes = {"id": name, "run_id": name[:-2], "conditions": conditions}
        if air_input == "pressure":
            derived = {"tau_s_source": "none", "manifold_fill_s": result.parameters.tau_s.value}
            derived |= {"hfm_lag_s": None, "hfm_tail_share": None, "air_age_s": 0.0}
            changes["derived"] = result.derived.model_copy(update=derived)
            changes["parameters"] = result.parameters.model_copy(update={"tau_s": NO_VALUE})
        found.append(result.model_copy(update=changes))
    return found
