"""Writing a result's series as LiPD 1.3: a zipped bag of CSV files, which JSON-LD describes."""

import csv
import hashlib
import io
import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from firnfleet.jobs.readers.headings import simple_name
from firnfleet.jobs.readers.metadata import find_doi
from firnfleet.jobs.readers.units import parse_unit
from firnfleet.jobs.reporting.reading import flat_values, slabs
from firnfleet.jobs.reporting.series import SeriesTable
from firnfleet.jobs.reporting.spreadsheets import escape_formula
from firnfleet.jobs.reporting.tables import CELLS_AT_ONCE
from firnfleet.jobs.reporting.whole_draws import WholeDraws, lacks_study_errors
from firnfleet.jobs.terminal.verdict import fit_verdict, work_verdict

_UNITS = {"°C": "degC", "‰": "permil", "%": "percent", "1": "unitless", "CE": "yr AD"}
_MISREAD_UNITS = {"yr": "years", "kelvin": "K", "deg": "degree", "degrees": "degree"}
"""pylipd takes the first for a calendar year, and the others for degrees Celsius."""
_MISREAD_NAMES = re.compile(r"(?<=^age)_.|(?<=^yr)_.|(?<=^year)_.|(?<=^depth)_.|_d(?=istance)")
"""pylipd takes `age_sd` for the age and `upstream_distance` for the depth, but not `ageSd`."""
_BAGIT = "BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n"
_OLD = "This run is of an earlier release, so its series' intervals hold only the members' spread."


class _Column(NamedTuple):
    """One column, or one for each draw. `of` is the result's array, which has its labels."""

    name: str
    values: NDArray[Any]
    of: xr.DataArray
    kind: str = ""


def write_lipd(result: xr.DataTree, tables: Sequence[SeriesTable], path: Path) -> list[str]:
    """Write the tables and their draws. Return the warnings that this adds to the result's own."""
    draws = WholeDraws(result, tables)
    warnings = [*[_OLD] * lacks_study_errors(result), *draws.warnings]
    metadata = _metadata(result, tables, warnings)
    measurements: list[dict[str, Any]] = []
    models: list[dict[str, Any]] = []
    with zipfile.ZipFile(path, "w") as archive:
        bag = _Bag(archive, metadata["dataSetName"])
        for number, table in enumerate(tables, 1):
            columns = _columns(table)
            measurements.append(bag.add_table(f"paleo1measurement{number}", columns, table.title))
            ensembles: list[dict[str, Any]] = []
            names = draws.names(table)
            for mean in (each for each in columns if each.kind == "mean" and each.of.name in names):
                drawn = mean._replace(values=draws.read(table, str(mean.of.name)), kind="draws")
                name = f"chron1model{len(models) + 1}ensemble{len(ensembles) + 1}"
                notes = f"{table.title} (paleo1measurement{number}). {draws.description}"
                # pylipd finds ensembles only in chronData, and their notes only as hasNotes.
                ensembles.append(bag.add_table(name, [columns[0], drawn], notes, hasNotes=notes))
            if ensembles:
                models.append({"ensembleTable": ensembles})
        metadata["paleoData"] = [{"measurementTable": measurements}]
        if models:
            metadata["chronData"] = [{"model": models}]
        bag.add("data/metadata.jsonld", [json.dumps(metadata, indent=1)])
        bag.add_manifests()
    return warnings


def _metadata(
    result: xr.DataTree, tables: Sequence[SeriesTable], warnings: Sequence[str]
) -> dict[str, Any]:
    """Describe the data set. There is no `geo`, since pylipd would put an empty one at 0°N 0°E."""
    summary, provenance = result.attrs["summary"], result.attrs["provenance"]
    study, is_own = result.attrs["study"], ":" in result.attrs["study"]
    identity = json.dumps([summary, provenance, [t.title for t in tables]], sort_keys=True)
    digest = hashlib.sha256(identity.encode()).hexdigest()
    verdicts = work_verdict(summary), fit_verdict(summary)
    notes = [
        f"Computed by firnfleet with the study {study}.",
        *(f"{each.question} {each.heading}. {each.detail}" for each in verdicts),
        *(f"Warning: {text}" for text in [*summary["warnings"], *warnings]),
        *summary["notes"],
    ]
    kinds = {"citations": {}, "data_citations": {"type": "dataCitation"}}
    return {
        "lipdVersion": 1.3,
        "dataSetName": f"firnfleet.{'own' if is_own else study}.{digest[:10]}",
        "datasetId": digest[:20],
        "archiveType": "Other" if is_own else "GlacierIce",
        "createdBy": f"firnfleet {provenance['versions']['firnfleet']}",
        "notes": "\n".join(notes),
        "pub": [_publication(text) | kinds[key] for key in kinds for text in provenance[key]],
        "firnfleetSummary": json.dumps(summary),  # as a text, which pylipd keeps whole
        "firnfleetJob": provenance["job"],
    }


def _publication(text: str) -> dict[str, str]:
    doi = find_doi(text).removeprefix("doi:")
    return {"citation": text} | ({"doi": doi} if doi else {})


def _columns(table: SeriesTable) -> list[_Column]:
    """Return the coordinates and then each series' statistics, under names that are distinct."""
    coordinates = table.coordinates
    roles = [_role(each) for each in coordinates]
    columns = []
    for each, role in zip(coordinates, roles, strict=True):
        is_free = roles.count(role) == 1 and role not in table.data.variables
        columns.append(_Column(role if is_free else str(each.name), flat_values(each), each))
    taken = {simple_name(column.name): column.values for column in columns}
    for name in sorted(map(str, table.data)):
        array = table.data[name]
        values = dict(zip(array["statistic"].values, array.values, strict=True))
        if np.isnan(values["sd"]).all() and not np.any(values["q2.5"] < values["q97.5"]):
            values = {"mean": values["mean"]}  # of one member, whose quantiles are no interval
        if name in table.counts:
            values["count"] = table.counts[name].values
        if name.endswith("_sd") and _is_same(taken.get(simple_name(name)), values["mean"]):
            continue
        while any(simple_name(_heading(name, kind)) in taken for kind in values):
            name += "_series"
        new = [_Column(_heading(name, kind), values[kind], array, kind) for kind in values]
        columns, taken = columns + new, taken | {simple_name(c.name): c.values for c in new}
    return columns


def _is_same(one: NDArray[Any] | None, other: NDArray[Any]) -> bool:
    return one is not None and one.dtype.kind == "f" and np.array_equal(one, other, equal_nan=True)


def _heading(name: str, kind: str) -> str:
    return name if kind == "mean" else f"{name}_{kind}"


def _role(coordinate: xr.DataArray) -> str:
    """Return the name by which readers know a coordinate, such as "age" for `core_age`."""
    name, unit = str(coordinate.name), parse_unit(str(coordinate.attrs.get("units", "")))
    if unit and unit.kind == "age" and not re.search("gas|air", name):
        return "age" if unit.scale > 0 else "year"
    if name == "distance" and unit:  # which pylipd would call "needsToBeChanged", or the depth
        return f"Distance_{coordinate.attrs['units']}"
    return "depth" if unit and unit.kind == "length" and name.endswith("_depth") else name


def _describe(column: _Column) -> dict[str, Any]:
    own, attributes = str(column.of.name), column.of.attrs
    units = "count" if column.kind == "count" else str(attributes.get("units") or "1")
    kind = re.sub(r"^q(.*)", r"\1 % quantile", column.kind).replace("sd", "standard deviation")
    return {
        "variableName": _MISREAD_NAMES.sub(lambda match: match[0][1].upper(), column.name),
        "variableNameOriginal": own,
        "description": ": ".join(filter(None, [attributes.get("long_name", own), kind])),
        "units": _UNITS.get(units) or _MISREAD_UNITS.get(units.lower(), units),
        **({"variableType": "inferred"} if column.kind else {}),
    }


def _csv(columns: Sequence[_Column]) -> Iterator[str]:
    """Yield the rows as text, a bounded number at a time, with every digit."""
    arrays = [column.values.reshape(len(column.values), -1) for column in columns]
    width = sum(array.shape[1] for array in arrays)
    for (rows,) in slabs([len(arrays[0])], CELLS_AT_ONCE // width):
        cells = np.hstack([_cells(array[rows]) for array in arrays])
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells.tolist())
        yield text.getvalue()


def _cells(values: NDArray[Any]) -> NDArray[np.object_]:
    if values.dtype.kind in "fiu":
        return values.astype(object)
    return np.frompyfunc(lambda cell: escape_formula(" ".join(str(cell).split())), 1, 1)(values)


class _Bag:
    """A BagIt folder in a zip archive. Its files bear no date, so the bytes never change."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive, self._name = archive, name
        self._digests: dict[str, str] = {}

    def add(self, path: str, texts: Iterable[str]) -> None:
        entry, digest = zipfile.ZipInfo(f"bag/{path}"), hashlib.md5(usedforsecurity=False)
        entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o100644 << 16
        with self._archive.open(entry, "w") as file:
            for data in map(str.encode, texts):
                file.write(data)
                digest.update(data)
        self._digests[path] = digest.hexdigest()

    def add_table(
        self, name: str, columns: Sequence[_Column], notes: str, **more: str
    ) -> dict[str, Any]:
        """Write a table, and return its description. Only the last column may hold draws."""
        self.add(f"data/{(file := f'{self._name}.{name}.csv')}", _csv(columns))
        described: list[dict[str, Any]] = []
        for number, column in enumerate(columns, 1):
            identifier = f"{self._name}.{name}.{number}"
            described.append({"number": number, "TSid": identifier, **_describe(column)})
            if column.kind == "draws":
                described[-1]["number"] = [*range(number, number + column.values.shape[1])]
        about = {"tableName": name, "filename": file, "missingValue": "nan", "notes": notes}
        return {**about, **more, "columns": described}

    def add_manifests(self) -> None:
        payload, self._digests = self._digests, {}
        size = sum(entry.file_size for entry in self._archive.infolist())
        self.add("bagit.txt", [_BAGIT])
        self.add("bag-info.txt", [f"Payload-Oxum: {size}.{len(payload)}\n"])
        self.add("manifest-md5.txt", _manifest(payload))
        self.add("tagmanifest-md5.txt", _manifest(self._digests))


def _manifest(digests: Mapping[str, str]) -> list[str]:
    return [f"{digest}  {path}\n" for path, digest in digests.items()]
