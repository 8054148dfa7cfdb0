"""Writes what pya2ldb reads in an A2L as JSON. Runs in pya2ldb's environment, without mixid."""

import json
import sys
from pathlib import Path

from pya2l import DB, model
from pya2l.api.inspect import Characteristic, Measurement, ModCommon

RAW = [0, 1, 2, 3, 5, 8, 13, 100]


def conversion(method):
    """Each raw number with its physical value or text, and the raw number for that."""
    rows = []
    for raw in RAW:
        physical = method.int_to_physical(raw)
        if physical is None or isinstance(physical, str):
            rows.append([raw, physical, None])
            continue
        try:
            back = float(method.physical_to_int(physical))
        except Exception:  # it has no inverse
            back = None
        rows.append([raw, float(physical), back])
    return rows


def facts(item, common):
    return {
        "extension": item.ecuAddressExtension or 0,
        "byte_order": item.byteOrder or common.byteOrder,
        "limits": [item.lowerLimit, item.upperLimit],
        "bit_mask": item.bitMask,
        "unit": item.physUnit or getattr(item.compuMethod, "unit", None) or "",
        "conversion_type": getattr(item.compuMethod, "conversionType", None),
        "conversion": conversion(item.compuMethod),
    }


def main(a2l, output):
    session = DB().import_a2l(a2l, in_memory=True, progress_bar=False, loglevel="ERROR")
    common = ModCommon.get(session)
    measurements, characteristics = {}, {}
    for row in session.query(model.Measurement):
        item = Measurement.get(session, row.name)
        measurements[row.name] = facts(item, common) | {
            "address": item.ecuAddress,
            "type": item.datatype,
        }
    layouts = {row.name for row in session.query(model.RecordLayout)}
    for row in session.query(model.Characteristic):
        if row.deposit not in layouts:  # a flaw of the demo file
            continue
        item = Characteristic.get(session, row.name)
        parts = item.record_layout_components["position"]
        characteristics[row.name] = facts(item, common) | {
            "address": item.address,
            "type": item.fnc_asam_dtype,
            "kind": item.type,
            "shape": list(item.fnc_np_shape),
            "values_at": next(part.address for name, part in parts if name == "fnc_values"),
            "counts": [
                [part.address, part.data_type, item.axisDescription(part.axis).maxAxisPoints]
                for name, part in parts
                if name == "no_axis_pts"
            ],
        }
    found = {"measurements": measurements, "characteristics": characteristics}
    Path(output).write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
