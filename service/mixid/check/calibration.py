"""Finds the ECU's tables and their present values, for `mixid check` and for a fit."""

from collections.abc import Mapping

from mixid.check.checklist import Checklist
from mixid.check.daemon_presence import turn_at_the_ecu
from mixid.ecu.tables import EcuTables, describe_tables, engine_of
from mixid.ecu.tables_upload import upload_tables
from mixid.ecu.tune_engine import engine_in
from mixid.ecu.tune_wall import Wall
from mixid.settings.root import Settings
from mixid.settings.section import AUTO
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import Contents
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.datasets.dataset import read_dataset
from mixid_drivers.datasets.tune import read_tune
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_NO_VALUES = (
    "calibration: set dataset to a DCM or CDFX file with the tables' present values and axes, or"
    " set [xcp] to read them from the ECU"
)


def present_tables(settings: Settings) -> tuple[EcuTables, Mapping[str, Contents]]:
    """From the dataset, or else from the ECU. Raises InputError."""
    a2l = _tables_a2l(settings)
    tables = describe_tables(settings, a2l)
    if path := settings.calibration.dataset:
        return tables, tables.in_dataset(read_dataset(path, settings.encoding))
    return tables, _from_the_ecu(settings, tables, a2l)


def present_wall(settings: Settings) -> Wall:
    """From the tune. Raises InputError."""
    assert settings.calibration.dataset
    return Wall.of(read_tune(settings.calibration.dataset))


def check_calibration(settings: Settings, checklist: Checklist) -> None:
    """Check `[calibration]`, if it is set, against its A2L and dataset. The ECU is not asked."""
    if not settings.calibration.strategy:
        return
    earlier, problems = checklist.problem_count, checklist.problems
    if settings.calibration.is_of_tune:
        with problems.caught():
            _check_tune(settings, checklist)
        return
    with problems.caught():
        tables = describe_tables(settings, _tables_a2l(settings), problems)
        if path := settings.calibration.dataset:
            tables.in_dataset(read_dataset(path, settings.encoding), problems)
        elif not settings.xcp.a2l:
            raise InputError(_NO_VALUES)
    if checklist.problem_count > earlier:
        return
    labels = ", ".join(
        label + f" over {inputs}" * bool(inputs)
        for label, table in tables.tables.items()
        for inputs in [" and ".join(axis.input for axis in table.axes)]
    )
    source = f"their values are in {path}" if path else "their values will be read from the ECU"
    checklist.ok(f"calibration: {tables.strategy.name} with {labels}; {source}")
    if fixed := ", ".join(f"{name} = {value:g}" for name, value in tables.fixed.items()):
        checklist.note(f"calibration: with no label, the ECU is taken to have {fixed}")


def _check_tune(settings: Settings, checklist: Checklist) -> None:
    """Raises InputError."""
    wall, asked, engine = present_wall(settings), settings.calibration.wall_model, settings.engine
    wall.to_fit(wall.form if asked == AUTO else asked, engine_of(settings))
    cylinders = engine_in(wall.tune).cylinders
    if cylinders and engine.stated_cylinders not in (AUTO, cylinders):
        cause = f"it is {cylinders}, but engine.cylinders is {engine.cylinders}"
        raise wall.tune.error("cylindersCount", cause)
    state = "switched off" if wall.is_off else f"on its {wall.form}"
    checklist.ok(printable(f"calibration: rusefi; {wall.tune.name} has wall wetting {state}"))
    for note in wall.notes():
        checklist.note(f"calibration: {note}")
    try:
        wall.to_fit("curves" if asked == AUTO else asked, engine_of(settings))
    except InputError as error:
        checklist.note(f"calibration: only the constants can be fitted, as {error}")


def _tables_a2l(settings: Settings) -> Description:
    if path := settings.calibration.a2l or settings.xcp.a2l:
        return read_a2l(path, settings.encoding)
    raise InputError("calibration: set a2l to the A2L that describes the tables")


def _from_the_ecu(
    settings: Settings, tables: EcuTables, a2l: Description
) -> Mapping[str, Contents]:
    if not settings.xcp.a2l:
        raise InputError(_NO_VALUES)
    link_a2l = (
        a2l if a2l.path == settings.xcp.a2l else read_a2l(settings.xcp.a2l, settings.encoding)
    )
    obstacles = Checklist(lambda _: None, lambda _: None)
    with turn_at_the_ecu(settings, obstacles) as is_free:
        if is_free:
            return upload_tables(settings, tables, a2l, link_a2l)
    cause = "a daemon holds it, or may, and it serves one master; stop that"
    if obstacles.problem_count:
        cause = "a run's values may still be in it; run `mixid release`"
    raise InputError(f"cannot read the tables from the ECU: {cause}, or set calibration.dataset")
