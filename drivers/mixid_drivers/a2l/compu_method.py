"""Reads a COMPU_METHOD, with its tables and its unit."""

from mixid_drivers.a2l.blocks import Block, number_in
from mixid_drivers.a2l.conversion import (
    Conversion,
    Formula,
    Interpolated,
    Linear,
    Listed,
    Rational,
    Rule,
    Text,
)
from mixid_drivers.a2l.formula import compile_formula
from mixid_drivers.a2l.index import Module
from mixid_drivers.errors import InputError

_VERBAL_TABLES = ("COMPU_VTAB", "COMPU_VTAB_RANGE")


def read_conversion(module: Module, user: Block, name: str) -> Conversion:
    if name == "NO_COMPU_METHOD":
        return Conversion()
    method = module.referred(user, name, "COMPU_METHOD")
    unit = method.text(4)
    if (unit_name := method.text_of("REF_UNIT")) and (known := module.find(unit_name, "UNIT")):
        unit = known.text(2)
    texts = statuses = tuple[Text, ...]()
    if method.word(2) == "TAB_VERB":
        texts = _texts(_table(module, method, *_VERBAL_TABLES))
    if status_table := method.text_of("STATUS_STRING_REF"):
        statuses = _texts(module.referred(method, status_table, *_VERBAL_TABLES))
    return Conversion(_rule(module, method), unit.strip(), texts, statuses)


def _rule(module: Module, method: Block) -> Rule:
    match kind := method.word(2):
        case "IDENTICAL" | "TAB_VERB":
            return Linear()
        case "LINEAR":
            factor, offset = _coefficients(method, "COEFFS_LINEAR", 2)
            if factor == 0:
                raise method.error(f"the conversion {method.name} has the factor 0")
            return Linear(factor, offset)
        case "RAT_FUNC":
            a, b, c, d, e, f = _coefficients(method, "COEFFS", 6)
            if a or d:
                raise method.error(f"{method.name} is quadratic, which is not supported")
            if b * f == c * e:
                raise method.error(f"{method.name} gives every value the same raw number")
            return Rational(b, c, e, f)
        case "TAB_INTP" | "TAB_NOINTP":
            table = _table(module, method, "COMPU_TAB")
            # The method and the table each name the type, and may disagree, as in ASAM's demo file.
            is_listed = "TAB_NOINTP" in (kind, table.word(2))
            return _numeric_table(table, Listed if is_listed else Interpolated)
        case "FORM":
            return _formula(module, _required(method, "FORMULA"))
    raise method.error(f"{method.name} has the unknown conversion type {kind}")


def _required(method: Block, keyword: str) -> Block:
    if option := method.option(keyword):
        return option
    raise method.error(f"the conversion {method.name} lacks {keyword}")


def _coefficients(method: Block, keyword: str, count: int) -> list[float]:
    option = _required(method, keyword)
    if any(number_in(word) is not None for word in option.words[count : count + 1]):
        raise method.error(f"{keyword} has more than {count} numbers")
    return [option.finite(index) for index in range(count)]


def _table(module: Module, method: Block, *kinds: str) -> Block:
    return module.referred(method, _required(method, "COMPU_TAB_REF").name, *kinds)


def _rows(table: Block, count_at: int, width: int) -> range:
    """The index of each row's first word."""
    end = count_at + 1 + table.integer(count_at) * width
    if end > len(table.words) or any(number_in(w) is not None for w in table.words[end : end + 1]):
        raise table.error(f"{table.name} does not have the {table.word(count_at)} rows it states")
    return range(count_at + 1, end, width)


def _numeric_table(table: Block, kind: type[Interpolated | Listed]) -> Rule:
    pairs = sorted({(table.finite(at), table.finite(at + 1)) for at in _rows(table, 3, 2)})
    if not pairs or len(dict(pairs)) < len(pairs):
        raise table.error(f"{table.name} must have one value for each of its raw numbers")
    default = table.option("DEFAULT_VALUE_NUMERIC")
    raws, values = zip(*pairs, strict=True)
    return kind(raws, values, default.number(0)) if default else kind(raws, values)


def _texts(table: Block) -> tuple[Text, ...]:
    if table.kind == "COMPU_VTAB":
        rows = _rows(table, 3, 2)
        return tuple(Text(table.number(at), table.number(at), table.text(at + 1)) for at in rows)
    rows = _rows(table, 2, 3)
    return tuple(Text(table.number(at), table.number(at + 1), table.text(at + 2)) for at in rows)


def _formula(module: Module, formula: Block) -> Formula:
    forward, inverse = formula.text(0), formula.text_of("FORMULA_INV")
    constants = {}
    if "sysc" in f"{forward} {inverse}".lower():
        constants = {
            constant.text(0): constant.text(1)
            for parameters in module.blocks("MOD_PAR")
            for constant in parameters.options("SYSTEM_CONSTANT")
        }
    try:
        return Formula(
            compile_formula(forward, constants),
            compile_formula(inverse, constants) if inverse else None,
        )
    except InputError as error:
        raise formula.error(str(error)) from None
