"""DCM and CDFX as tools write them."""

import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from lxml import etree

from mixid_drivers.datasets.dataset import MOST_MB, WRITERS, Dataset, read_dataset
from mixid_drivers.datasets.entry import Entry, EntryAxis
from mixid_drivers.errors import InputError

DCM = """\
* encoding="windows-1252"
! Grundbedatung für den Prüfstand
KONSERVIERUNG_FORMAT 2.0
MODULKOPF Projekt "END"
FUNKTIONEN
   FKT ESUK "1.0" "Übergangskompensation"
END
VARIANTENKODIERUNG
   KRITERIUM Getriebe Hand Automat
END
FESTWERT LAG
   LANGNAME "Verzögerung des 2" Rohrs"
   FUNKTION ESUK
   EINHEIT_W "ms"
   WERT 1.25E+02
END
FESTWERT MODE
   TEXT "on \\"cold\\""
END
FESTWERTEBLOCK TRIMS 2 @ 2
   WERT 1 2
   WERT 3 4
END
STUETZSTELLENVERTEILUNG TEMPS 3
*SST
   EINHEIT_X "°C"
   ST/X -30 20 90
END
GRUPPENKENNFELD X 3 2
   EINHEIT_X "°C"
   EINHEIT_Y "1/min"
   EINHEIT_W "%"
*SSTX\tTEMPS
   ST/X -30 20
   ST/X 90
   ST/Y 1000
   WERT 11 21
   WERT 31
   ST/Y 3000
   WERT 12 22 32.5
END
KENNLINIE BROKEN 2
   ST/X one
"""
CDFX = """\
<?xml version="1.0" encoding="ISO-8859-1"?>
<!DOCTYPE MSRSW PUBLIC "-//ASAM//DTD CALIBRATION DATA FORMAT:V2.0.0//EN" "cdf_v2.0.0.sl.dtd">
<MSRSW><SHORT-NAME>base</SHORT-NAME><SW-INSTANCE-TREE><SHORT-NAME>tree</SHORT-NAME>
<!-- <SW-INSTANCE><SHORT-NAME>X</SHORT-NAME></SW-INSTANCE> -->
<SW-INSTANCE><SHORT-NAME>BROKEN</SHORT-NAME><LONG-NAME>R & D</LONG-NAME></SW-INSTANCE>
<SW-INSTANCE><SHORT-NAME>film</SHORT-NAME><CATEGORY>STRUCTURE</CATEGORY>
  <SW-INSTANCE><SHORT-NAME>mode</SHORT-NAME><CATEGORY>VALUE</CATEGORY>
    <SW-VALUE-CONT><SW-VALUES-PHYS><VT>a &lt; b</VT></SW-VALUES-PHYS></SW-VALUE-CONT>
  </SW-INSTANCE>
</SW-INSTANCE>
<SW-INSTANCE>
  <SHORT-NAME> X </SHORT-NAME><LONG-NAME>Anteil für den Wandfilm</LONG-NAME><CATEGORY>MAP</CATEGORY>
  <SW-INSTANCE-PROPS-VARIANTS><SW-INSTANCE-PROPS-VARIANT>
    <SW-VALUE-CONT><UNIT-DISPLAY-NAME>%</UNIT-DISPLAY-NAME><SW-VALUES-PHYS>
      <VG><LABEL>1000</LABEL><V>11</V><V>21</V><V>31</V></VG>
      <VG><LABEL>3000</LABEL><V>12</V><V>22</V><V>3.25e1</V></VG>
    </SW-VALUES-PHYS></SW-VALUE-CONT>
    <SW-AXIS-CONTS>
      <SW-AXIS-CONT><SW-INSTANCE-REF>TEMPS</SW-INSTANCE-REF></SW-AXIS-CONT>
      <SW-AXIS-CONT><CATEGORY>STD_AXIS</CATEGORY><UNIT-DISPLAY-NAME>1/min</UNIT-DISPLAY-NAME>
        <SW-VALUES-PHYS><V>1000</V><V>3000</V></SW-VALUES-PHYS></SW-AXIS-CONT>
    </SW-AXIS-CONTS>
  </SW-INSTANCE-PROPS-VARIANT></SW-INSTANCE-PROPS-VARIANTS>
</SW-INSTANCE>
</SW-INSTANCE-TREE></MSRSW>
"""
VALUES = (11, 21, 31, 12, 22, 32.5)
AXES = (
    EntryAxis("COM_AXIS", "°C", (-30, 20, 90), "TEMPS"),
    EntryAxis("COM_AXIS", "1/min", (1e3, 3e3)),
)
X = Entry("X", "MAP", "%", (3, 2), VALUES, AXES)
ENTRIES = [
    Entry("LAG", "VALUE", "ms", (), (125,)),
    Entry("MODE", "VALUE", "", (), ('on "cold"',)),
    Entry("TRIMS", "VAL_BLK", "", (2, 2), (1, 2, 3, 4)),
    Entry("TEMPS", "COM_AXIS", "°C", (3,), (-30, 20, 90)),
    X,
]


@pytest.mark.parametrize(
    "raw",
    [
        DCM.encode("cp1252"),
        DCM.replace("\n", "\r\n").encode("utf-8-sig"),
        DCM.replace("\n", "\r").encode("utf-16"),
        DCM.replace("\n", "\r\r\n\n").replace("   ", "\t").encode(),
        DCM[DCM.index("FESTWERT") :].encode(),
        DCM.replace("32.5", "32,5 ! raised").replace("WERT 31", "31").encode(),
        re.sub("WERT |END\n|ST/X|FESTWERT", lambda word: word[0].lower(), DCM).encode(),
    ],
)
def test_a_dcm_as_it_is_saved_or_typed(raw, tmp_path):
    (tmp_path / "base").write_bytes(raw)
    dataset = read_dataset(tmp_path / "base")
    assert [dataset.entry(each.label) for each in ENTRIES] == ENTRIES


@pytest.mark.parametrize(
    "raw",
    [
        CDFX.encode("latin-1"),
        ("\n" + CDFX).replace("\n", "\r\n").encode("utf-16"),
        re.sub("<(/?)(?=[A-Z])", r"<\1cdf:", CDFX).encode(),
        CDFX.replace("<MSRSW>", '<MSRSW xmlns="http://www.asam.net/schema/CDF/r2.1">').encode(),
    ],
)
def test_a_cdfx_as_it_is_saved(raw, tmp_path):
    (tmp_path / "base").write_bytes(raw)
    dataset = read_dataset(tmp_path / "base")
    axes = EntryAxis("COM_AXIS", "", (), "TEMPS"), EntryAxis("STD_AXIS", "1/min", (1000, 3000))
    assert dataset.entry("X") == Entry("X", "MAP", "%", (3, 2), VALUES, axes)
    assert dataset.entry("film.mode").values == ("a < b",)


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (DCM, "WERT 31", "WERT 31 41", "line 36: X: this row has 4 values, not 3"),
        (DCM, "32.5", "nan", 'line 40: X: "nan" is not a number'),
        (DCM, "ST/Y 1000", "ST/Y 1,000", "line 36: X: 1,000 has two readings"),
        (DCM, "   ST/X 90\n", "", "line 29: X: it has 2 points in ST/X, not 3"),
        (DCM, "X 3 2", "X 3", 'line 29: X: "3" is not the size'),
        (DCM, "32.5\nEND", "32", "line 29: X: its block has no END"),
        (DCM, 'EINHEIT_W "%"', 'EINHEIT "%"', 'line 32: X: "EINHEIT" is no keyword'),
        (DCM, "FESTWERT LAG", "FESTWERT X", "line 29: X: it has other values at line 11"),
        (DCM, "GRUPPENKENNFELD", "GRUPENKENNFELD", "no label X; see line 41"),
        (DCM, "FELD X", "FELD*X", "line 29: this GRUPPENKENNFELD has no label"),
        (DCM, "FELD X", "FELD x", "no label X; the nearest: x"),
        (CDFX, "<V>22</V>", "", "line 16: X: its rows differ"),
        (CDFX, "<V>22</V>", "<V>22</v>", "line 16: X: its XML is flawed"),
        (CDFX, "<V>3000</V>", "", "line 14: X: it has 2 values along Y, but 1 axis points"),
        (CDFX, ">MAP<", ">CUBOID<", 'line 11: X: its category "CUBOID"'),
        (CDFX, "</SW-INSTANCE>\n</SW-INSTANCE-TREE>", "", "line 11: this SW-INSTANCE has no end"),
    ],
)
def test_a_flaw_is_named_with_its_line(text, old, new, message):
    with pytest.raises(InputError, match=message):
        Dataset("base", text.replace(old, new)).entry("X")


def test_variants_must_agree():
    variant = re.search("(?s)<SW-INSTANCE-PROPS-VARIANT>.*</SW-INSTANCE-PROPS-VARIANT>", CDFX)[0]
    assert Dataset("base", CDFX.replace(variant, variant * 2)).entry("X").values == VALUES
    with pytest.raises(InputError, match="its variants differ"):
        Dataset("base", CDFX.replace(variant, variant + variant.replace("11", "9"))).entry("X")


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_in_a_label_never_passes_as_whole(kind):
    text = WRITERS[kind](ENTRIES)
    with pytest.raises(InputError, match=r"line \d+"):
        Dataset("base", text[: text.index("32.5") + 2]).entries()


@pytest.mark.parametrize("definition", ['"22"', 'SYSTEM "{file}"'])
def test_no_entity_is_expanded(definition, tmp_path):
    (file := tmp_path / "number").write_text("22")
    doctype = f"<!DOCTYPE MSRSW [<!ENTITY n {definition.format(file=file.as_uri())}>]>"
    text = re.sub("<!DOCTYPE.*", lambda _: doctype, CDFX).replace("<V>22", "<V>&n;")
    with pytest.raises(InputError, match=r"line 16: X: .*undefined entity"):
        Dataset("base", text).entry("X")


def test_what_is_no_dataset(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "large").touch()
    os.truncate(tmp_path / "large", MOST_MB * 10**6 + 1)
    causes = {"empty": "no label", "large": "than 100 MB", "": "not a file", "none": "cannot read"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_dataset(tmp_path / name)


@pytest.mark.parametrize("kind", WRITERS)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=14),
    words=st.text(),
)
def test_what_is_written_reads_back(kind, values, words):
    axis = EntryAxis("FIX_AXIS", 'in"\\', tuple(range(len(values))))
    words += '--> "\r\nEND\nFESTWERT Y'
    entries = [*ENTRIES, Entry("C", "CURVE", "<s>", (len(values),), tuple(values), (axis,), words)]
    text = WRITERS[kind](entries, [words])
    assert Dataset("written", text).entries() == entries
    if kind == "cdfx":
        assert len(etree.fromstring(text.encode()).findall(".//SW-INSTANCE")) == len(entries)
