"""The YAML in which astropy keeps a table's units and keywords: in ECSV, Parquet and HDF5."""

from collections.abc import Sequence

from unevolve.io.arrays import Attributes


def units_and_keywords(lines: Sequence[str]) -> tuple[dict[str, str], Attributes]:
    from astropy.table.meta import YamlParseError, get_header_from_yaml

    try:
        header = get_header_from_yaml(lines)
        units = {column["name"]: str(column["unit"]) for column in header["datatype"] if "unit" in column}
        return units, {
            word: v for word, v in header.get("meta", {}).items() if isinstance(v, str | float | int)
        }
    except (YamlParseError, KeyError, TypeError, AttributeError):
        return {}, {}


def ecsv_units(header: Sequence[str]) -> dict[str, str]:
    if not (header and "%ECSV" in header[0]):
        return {}
    return units_and_keywords([line[1:].rstrip(",;") for line in header[1:] if line.startswith("# ")])[0]
