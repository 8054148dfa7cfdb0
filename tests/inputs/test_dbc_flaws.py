"""A flaw in a DBC stops only what depends on it, and is then named with its line."""

import pytest

from mixid.check.checklist import Checklist
from mixid.check.feed import check_recording
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.settings.mapping import Input, Output
from mixid_drivers.can.message import Bits, Field, Page
from mixid_drivers.errors import InputError
from tests.inputs.test_databases import decoded
from tests.support.inputs import bench_traffic, settings_from, write_log

HEAD = "BO_ 400 Meter: 8 M\n"
LAM = ' SG_ Lam : 8|16@1+ (0.0001,0) [0|0] "" M\n'
METER = HEAD + LAM
OTHER = "BO_ 401 Other: 8 M\n"
MUX = ' SG_ Page M : 0|8@1+ (1,0) [0|0] "" M\n'
FIELD = Field("Lam", Bits(8, 16, False), scale=0.0001)
INPUT, OUTPUT = Input(signal="Meter.Lam"), Output(signal="Meter.Lam")


@pytest.fixture
def index(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def load(text):
        (tmp_path / "own.dbc").write_text(text, encoding="utf-8")
        return DbcIndex.load(settings_from('[mapping]\ndbc = "own.dbc"', tmp_path))

    return load


def on_page(mark, line=LAM):
    return line.replace(" :", f" {mark} :")


@pytest.mark.parametrize(
    "part",
    [
        OTHER + LAM.replace("Lam", "4WD_ON"),
        OTHER + LAM.replace("16@1+", "128@1+") + LAM + " SG_ Cut : 0|",
        "BO_ 401 Other 8\n" + LAM.replace("8|", "0|"),
        "BO 401 Other: 8 M\n" + LAM.replace("8|", "0|"),
        "// BO_ 401 Other: 8 M\n" + LAM.replace("8|", "0|"),
        "BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 Vector__XXX\n" + LAM,
        'CM_ BO_ 400 "no semicolon"',
        'CM_ SG_ 400 Lam "a 5" pipe";',
        'CM_ SG_ 400 Lam "never closed',
        f'CM_ BO_ 400 "it was:\n{HEAD} SG_ Lam : 0|8@1+ (1,0) [0|0]\n";',
        'BA_ "Undefined" SG_ 400 Lam x y;\nBA_DEF_ BO_ "A" ENUM ;\nBA_DEF_DEF_ "B";',
        'VAL_ 400 Absent 0 "a";\nVAL_TABLE_ T 0 ;\nVAL_ 400 Lam ;',
        "SIG_GROUP_ 400 : \nEV_ 1e: [|] \nUNKNOWN_ 7\nsome words",
        "NS_ :\n\tSIG_VALTYPE_\n\tSG_MUL_VAL_\n\tBO_TX_BU_\nBU_: 1st-node",
        "SIG_VALTYPE_ 401 Absent : 7",
        METER,
    ],
)
def test_an_unused_part_changes_nothing(index, part):
    for text in (f"{part}\n{METER}", f"{METER}{part}"):
        message, field = index(text).find("key", INPUT)
        assert (str(message), field) == ("Meter (0x190)", FIELD)


@pytest.mark.parametrize("name", ["4WD", "Kühlung", "Lambda 1", "O2-left", "Bank.1"])
def test_any_name(index, name):
    text = (METER + 'VAL_ 400 Lam 7 "fault"').replace("Lam", name).replace("Meter", name)
    _, field = index(text).find("key", Input(signal=f"{name}.{name}"))
    assert field == FIELD._replace(name=name, labels=((7, "fault"),))


@pytest.mark.parametrize(
    ("rest", "changes"),
    [
        ('(0.0001,0) [|] ""', {}),
        ("( 1E-004 , 0 )", {}),
        ('(0,0001,0) [0,5|1,5] "" A B', {"limits": (0.5, 1.5)}),
        ('(0,5,-1,5) [] "°C" A,B; // old', {"scale": 0.5, "offset": -1.5, "unit": "°C"}),
    ],
)
def test_a_signal_as_tools_write_it(index, rest, changes):
    _, field = index(f"{HEAD}SG_ Lam: 8|16@1+ {rest}").find("key", INPUT)
    assert field == FIELD._replace(**changes)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (METER.replace(": 8 M", " M"), 1),
        (METER.replace("400", "1073741824"), 1),
        (METER.replace("@1+", "@1"), 2),
        (METER.replace("0.0001,0", "1,0,5"), 2),
        (METER.replace("[0|0]", "[0|x]"), 2),
        (METER.replace("|16", "|65"), 2),
        (HEAD + on_page("m1"), 2),
        (HEAD + MUX + on_page("M1"), 3),
        (HEAD + MUX.replace("@", "") + on_page("m1"), 2),
        (HEAD + MUX + MUX.replace("Page", "Second") + on_page("m1"), 4),
        (HEAD + MUX + on_page("m1") + "SG_MUL_VAL_ 400 Lam Page 1-;", 4),
        (METER + LAM.replace("8|", "24|"), 3),
        (METER + "SIG_VALTYPE_ 400 Lam : 1;", 3),
        (METER + "SIG_VALTYPE_ 400 Lam : float;", 3),
        (METER.replace("|16", "|32") + "SIG_VALTYPE_ 399 Lam : 1;", 3),
    ],
)
def test_a_flaw_in_a_used_part_is_named_with_its_line(index, text, line):
    dbcs = index(text)
    with pytest.raises(InputError, match=rf"key: .*own\.dbc, line {line}: "):
        dbcs.find("key", INPUT)


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (METER + " SG_ Enable : 0|1\n", 3),
        (METER + 'BA_ "GenSigStartValue" SG_ 400 Lam one;', 3),
        (METER + 'BA_ "VFrameFormat" BO_ 400 ;', 3),
        (METER.replace("400", "4000"), 1),
    ],
)
def test_a_frame_is_sent_only_if_all_of_it_is_sound(index, text, line):
    assert index(text).find("key", INPUT)[1] == FIELD
    with pytest.raises(InputError, match=f"line {line}: "):
        index(text).find("key", OUTPUT)


def test_attributes_that_are_used(index):
    text = """BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","StandardCAN_FD";
BA_DEF_DEF_ "VFrameFormat" "StandardCAN"; BA_ "VFrameFormat" BO_ 400 1
BA_ "SystemMessageLongSymbol" BO_ 400 "Long"; BA_ "SystemSignalLongSymbol" SG_ 400 Lam "Lambda";
BA_ "GenSigStartValue" SG_ 400 Lam 10000;"""
    dbcs = index(METER + OTHER + text)
    assert [(each.name, each.fd) for each in dbcs.messages] == [("Long", True), ("Other", False)]
    assert dbcs.messages[0].fields == (FIELD._replace(name="Lambda", initial_raw=10000),)


@pytest.mark.parametrize(
    "listed", ["", "SG_MUL_VAL_ 400 Lam Page 0-0;SG_MUL_VAL_ 400 Lam Page 2-2"]
)
def test_one_signal_on_several_pages_is_read_from_all(index, listed):
    dbcs = index(HEAD + MUX + on_page("m0") + on_page("m2") + listed)
    message, field = dbcs.find("key", INPUT)
    frames = ["001027", "01ffff", "02204e"]
    assert decoded(message._replace(fields=(field,)), "Lam", frames) == ([1, 2], [])
    assert '"Meter.Lam m0" or "Meter.Lam m2"' in dbcs.warnings[0]
    with pytest.raises(InputError, match="is on 2 pages"):
        dbcs.find("key", OUTPUT)


def test_pages_that_differ_are_chosen_by_name(index):
    dbcs = index(HEAD + MUX + on_page("m0", LAM.replace("8|", "24|")) + on_page("m2"))
    with pytest.raises(InputError, match=r'differently; choose one.* or "Meter\.Lam m2"'):
        dbcs.find("key", INPUT)
    _, field = dbcs.find("key", Input(signal="Meter.Lam m2"))
    assert field == FIELD._replace(pages=(Page(Bits(0, 8, False), (2,)),))


@pytest.mark.parametrize("more", ["", "extends_default = true"])
def test_a_dbc_that_fails_is_one_problem(tmp_path, more):
    toml = f'[mapping]\ndbc = "absent.dbc"\nlambda_1 = "Meter.Lam"\n{more}'
    lines = []
    log = write_log(tmp_path / "run.log", bench_traffic(0.1))
    check_recording(settings_from(toml, tmp_path), str(log), Checklist(lines.append, lines.append))
    (problem,) = (line for line in lines if line.startswith("PROBLEM"))
    assert "absent.dbc: cannot read" in problem and "did you mean" not in "".join(lines)
