"""Seeded random tables, written in random dialects, read back exactly."""

import random
from decimal import Decimal

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from tests.readers.records import read

NAMES = {
    "depth": ["depth", "Depth", "DEPTH"],
    "age": ["age", "Age", "ice_age"],
    "d18O": ["d18O", "δ18O", "del_18O", "D18O", "delta18O", "δ¹⁸O"],
    "dD": ["dD", "δD", "del_D", "d2H", "Deuterium"],
}
UNITS = {
    "depth": {"m": lambda m: m, "cm": lambda m: m * 100},
    "age": {
        "yr BP": lambda bp: bp,
        "BP": lambda bp: bp,
        "ka BP": lambda bp: bp / 1000,
        "yr b2k": lambda bp: bp + 50,
        "ka b2k": lambda bp: (bp + 50) / 1000,
        "CE": lambda bp: 1950 - bp,
    },
    "d18O": dict.fromkeys(["‰", "permil", "‰ SMOW"], lambda delta: delta),
    "dD": dict.fromkeys(["‰", "per mil"], lambda delta: delta),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac-roman"]
TITLES = ["Core B19", "North Greenland, 1993; 2 cores", "# 20 cm means, see notes", "% v2", ""]


def random_record(rng):
    """Return exact decimal columns, with None for some isotope values."""
    rows = rng.choice([1, 2, 3, 8, 30, 30, 700])
    depth = np.cumsum([rng.randint(10, 200) for _ in range(rows)]).tolist()
    oxygen = [rng.randint(-5500, -3000) for _ in range(rows)]
    record = {
        "depth": [Decimal(centimetres) / 100 for centimetres in depth],
        "age": [Decimal(23 * centimetres + 20_001) / 100 for centimetres in depth],
        "d18O": [Decimal(value) / 100 + Decimal("0.00") for value in oxygen],
        "dD": [
            Decimal(8 * value + rng.randint(0, 999)) / 100 + Decimal("0.00") for value in oxygen
        ],
    }
    for role in ("d18O", "dD") * (rows // 8):
        record[role][rng.randrange(rows)] = None
    step = rng.choice([1, -1])
    return {role: record[role][::step] for role in rng.sample(list(record), 4)}


def random_rows(rng, record, delimiter, encoding):
    """Return the rows of the header, and those of the data, as cells."""
    units = {role: rng.choice(list(UNITS[role])) for role in record}
    names = {
        role: rng.choice(
            [
                name
                for name in NAMES[role]
                if name.encode(encoding, "ignore").decode(encoding) == name
            ]
        )
        for role in record
    }
    style = rng.choice(["{} ({})", "{} [{}]", "{}({})", "suffix", "row", "({})"])
    if style == "row" and delimiter == " ":  # where "yr BP" would be two cells
        style = "({})"
    if style == "suffix":
        header = [[f"{names[role]}_{units[role].replace(' ', '_')}" for role in record]]
    elif style in ("row", "({})"):
        header = [
            list(names.values()),
            [style.replace("row", "{}").format(unit) for unit in units.values()],
        ]
    else:
        header = [[style.format(names[role], units[role]) for role in record]]
    gap = rng.choice(
        ["NaN", "nan", "NA", "-999", "-999.99", "-9999"] + [""] * 3 * bool(delimiter.strip(" "))
    )
    decimal = rng.choice(".,") if delimiter != "," else "."
    minus = rng.choice("-−") if "utf" in encoding else "-"
    columns = [
        [
            (gap if value is None else f"{UNITS[role][units[role]](value):f}")
            .replace(".", decimal)
            .replace("-", minus)
            for value in values
        ]
        for role, values in record.items()
    ]
    rows = [list(row) for row in zip(*columns, strict=True)]
    if rng.random() < 0.3:
        column = rng.randrange(5)
        for row, cell in zip(header, ["sample", "-"], strict=False):
            row.insert(column, cell)
        for number, row in enumerate(rows):
            row.insert(column, f"B{number}")
    return header, rows


def random_file(rng, record):
    delimiter, encoding = rng.choice([",", ";", "\t", " ", "   "]), rng.choice(ENCODINGS)
    header, rows = random_rows(rng, record, delimiter, encoding)
    cell = rng.choice(["{}", "{}", '"{}"', " {} "])
    end = rng.choice(["", "", delimiter])
    header, rows = (
        [delimiter.join(map(cell.format, row)) + end for row in part] for part in (header, rows)
    )
    mark = rng.choice(["", "", "#", "% "])
    for _ in range(rng.randrange(3)):
        rows.insert(rng.randint(0, len(rows)), rng.choice(["", "# new core, 2 m", delimiter * 3]))
    lines = rng.sample(TITLES, rng.randrange(3)) + [mark + line for line in header] + rows
    ends = {"mac-roman": ["\r"], "cp1252": ["\n", "\r\n"]}.get(encoding, ["\n", "\r\n", "\r"])
    return rng.choice(ends).join([*lines, *[""] * rng.randrange(3)]).encode(encoding)


def random_archive_table(rng, record):
    """Return the lines of a table with a header of several rows, and a decoy among its columns."""
    units = {role: rng.choice(list(UNITS[role])) for role in record}
    columns = []
    for role, values in record.items():
        words = {"depth": ["Top", "Mid", "NGRIP", ""], "age": ["Ice", "GICC05", "Top", ""]}
        upper = rng.choice(words.get(role, ["Ice", ""]))
        cells = [
            "NaN" if value is None else f"{UNITS[role][units[role]](value):f}" for value in values
        ]
        columns.append([upper, rng.choice(NAMES[role][:2]), f"({units[role]})", *cells])
    decoy = rng.choice([["Gas", "Age", "(yr BP)"], ["Water equiv.", "Depth", "(m)"]])
    columns.insert(rng.randrange(5), decoy + [f"{row}.5" for row in range(len(record["age"]))])
    rows = list(zip(*columns, strict=True))
    pad = rng.choice([str.ljust, str.rjust, str.center])
    widths = [max(map(len, column)) + rng.randint(2, 5) for column in columns]
    joins = {
        "aligned": lambda row: "".join(map(pad, row, widths)),
        "mixed": lambda row: "".join(cell + rng.choice([" ", "\t", " \t"]) for cell in row),
        **{mark: mark.join for mark in ",;\t"},
    }
    above, below = rng.choice(
        [(name, name) for name in joins if name != "mixed"]
        + [("aligned", "\t"), ("aligned", "mixed"), ("\t", "aligned"), ("\t", "mixed")]
    )
    rule = rng.choice([[], [], [""], ["-" * 30]])
    return [*map(joins[above], rows[:3]), *rule, *map(joins[below], rows[3:])]


def assert_reads_back(table, record, seed):
    for role, values in record.items():
        expected = [np.nan if value is None else float(value) for value in values]
        np.testing.assert_array_equal(table[role], expected, err_msg=f"seed {seed}, {role}")


@pytest.mark.parametrize("hundred", range(5))
def test_a_random_dialect_reads_back_exactly(write, hundred):
    for seed in range(100 * hundred, 100 * hundred + 100):
        rng = random.Random(seed)
        record = random_record(rng)
        file = write(random_file(rng, record))
        try:
            table = read(file)
        except InputError as error:
            assert "decimals or thousands" in str(error), seed
            table = read(file, decimal=",")
        assert_reads_back(table, record, seed)


@pytest.mark.parametrize("fifty", range(3))
def test_random_stacked_tables_read_back_exactly(write, fifty):
    for seed in range(50 * fifty, 50 * fifty + 50):
        rng = random.Random(seed)
        lines, records = rng.choice([[], ["Synthetic cores, 1999", "", "DATA:"]]), {}
        for number in range(1, rng.randint(2, 4)):
            title = rng.choice(
                ["{}.", "{}. Core B", "Table {}, 0.55 m samples", "{}) 100 year means"]
            )
            lines += [*[""] * rng.randint(1, 3), title.format(number), ""]
            records[len(lines) + 1] = record = random_record(rng)
            lines += random_archive_table(rng, record)
        file = write("\n".join(lines))
        for line, record in records.items():
            by_name = {"sheet": f"line {line}"} if len(records) > 1 else {}
            assert_reads_back(read(file, **rng.choice([by_name, {"header": line}])), record, seed)
