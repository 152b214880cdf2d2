"""Refuse values that are physically impossible, and name the likely cause."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from firnfleet.ensemble.errors import InputError
from firnfleet.ensemble.model.variables import Array
from firnfleet.jobs.readers.quantities import SPELLINGS, Quantity, converted
from firnfleet.jobs.readers.sheet import Sheet, counted
from firnfleet.jobs.readers.units import parse_unit
from firnfleet.jobs.readers.vocabulary import VOCABULARY

Range = tuple[float, float]

RANGES: dict[str, tuple[float, float, str]] = VOCABULARY["ranges"]
_IN_WORDS = {"cm": "centimetres", "K": "kelvin", "1": "fractions", "yr BP": "years"}
_LARGEST_FRACTION = {"d18O": 0.1, "d17O": 0.055, "dD": 0.75}


def check(
    sheet: Sheet, role: str, quantities: Mapping[str, Quantity], plausible: Range | None
) -> None:
    """Check a quantity against its range (None for the reader's own), and against the others."""
    quantity = quantities[role]
    if role == "d18O" and "dD" in quantities:
        _check_swap(sheet, quantity, quantities["dD"])
    if not plausible and role in RANGES:
        low, high, units = RANGES[role]
        ends = converted(np.array([low, high], dtype=float), units, quantity.wanted, role)
        plausible = None if ends is None else (ends.min(), ends.max())
    if plausible:
        _check_range(sheet, quantity, plausible)
        _check_fractions(sheet, quantity, plausible)
    if role == "dD" and "d18O" in quantities:
        _check_excess(sheet, quantities["d18O"], quantity)
    if role == "depth" and "density" in quantities:
        _check_firn(sheet, quantity, quantities["density"])
    if quantity.kind == "age":
        if role in ("age", "year"):
            _check_ages(sheet, quantity, quantities)
        _note_order(sheet, quantity)


def _note_order(sheet: Sheet, quantity: Quantity) -> None:
    """Report the repeats in a column of ages, and the first place where it turns back."""
    if np.all(quantity.values[1:] > quantity.values[:-1]):
        return
    rows = np.flatnonzero(~np.isnan(quantity.values))
    steps = np.diff(ages := quantity.values[rows])
    against = min(steps < 0, steps > 0, key=np.count_nonzero)
    if against.any():
        sheet.notes.append(
            f"{quantity.role} is out of order in {counted(int(against.sum()), 'place')}, "
            f"first at {sheet.place(rows[against.argmax() + 1])}."
        )
        rows = rows[np.argsort(ages, kind="stable")]
        steps = np.diff(quantity.values[rows])
    if (repeats := np.flatnonzero(steps == 0)).size:
        at = repeats[rows[repeats + 1].argmin()]
        sheet.notes.append(
            f"{counted(repeats.size, 'repeated ' + quantity.role)}, first "
            f"{quantity.written[rows[at]]:.10g} at {sheet.place(rows[at])} and "
            f"{sheet.place(rows[at + 1])}."
        )


def _sample_pairs(first: Array, second: Array) -> list[Array]:
    """Return some thousands of the rows that are complete, which is plenty for a median."""
    pairs = np.array([values[:: values.size // 20_000 + 1] for values in (first, second)])
    return list(pairs[:, np.isfinite(pairs).all(axis=0)])


def _check_range(sheet: Sheet, quantity: Quantity, plausible: Range) -> None:
    """Blank a few outliers: three or a twentieth of the values, and never over a quarter."""
    (low, high), values, written = plausible, quantity.values, quantity.written
    outside = (values < low) | (values > high)
    if not (count := np.count_nonzero(outside)):
        return
    row, total = int(outside.argmax()), np.count_nonzero(np.isfinite(values))
    fault = (
        f"{sheet.where(row)}, {quantity.field.label}: {quantity.role} cannot be "
        f"{written[row]:.15g} {quantity.stated}; it lies between {low:.10g} and {high:.10g} "
        f"{quantity.wanted} ({counted(int(count), 'value')} outside)."
    )
    units = _fitting_units(quantity, plausible)
    # In a column with a wrong unit, those outside are only the tail of the rest.
    is_tail = units and np.abs(values[outside]).min() < 2 * max(-low, high)
    if count > min(max(3, total / 20), total / 4) or is_tail:
        raise InputError(f"{fault} {_likely_cause(quantity, outside, units)}")
    values[outside] = written[outside] = np.nan
    sheet.warnings.append(f"{fault} What is outside is left out.")


def _fitting_units(quantity: Quantity, plausible: Range) -> str:
    """Return the likeliest unit in which all the values would be plausible, if there is one."""
    extremes = np.array([np.nanmin(quantity.written), np.nanmax(quantity.written)])
    for units in () if quantity.role in _LARGEST_FRACTION else SPELLINGS.get(quantity.kind, ()):
        values = converted(extremes, units, quantity.wanted, quantity.role)
        if values is not None and plausible[0] <= values.min() <= values.max() <= plausible[1]:
            return units
    return ""


def _likely_cause(quantity: Quantity, outside: NDArray[np.bool_], units: str) -> str:
    role, written = quantity.role, quantity.written
    code, *others = np.unique(written[outside]).tolist()
    is_repeated = np.count_nonzero(outside) > 1 or "99" in f"{code:g}"
    if not others and is_repeated and np.isfinite(written[~outside]).any():
        return f"If that marks a missing value, add missing = [{repr(code).removesuffix('.0')}]."
    if role == "d18O" and np.nanmax(written) < -60:
        return "These look like values of dD: are the two swapped in columns?"
    if "depth" in role and np.nanmax(written) <= 0:
        return "Depths are positive downward: change their sign."
    return _offer(role, units) if units else "Check that this is the right column, and its units."


def _offer(role: str, units: str, subject: str = "The values") -> str:
    words = _IN_WORDS.get(units, units)
    return f'{subject} look like {words}: if so, add units = {{ {role} = "{units}" }}.'


def _check_fractions(sheet: Sheet, quantity: Quantity, plausible: Range) -> None:
    """Refuse δ values of ice that are a thousand times too small. Sea water is exempt."""
    role, values, largest = quantity.role, quantity.values, _LARGEST_FRACTION.get(quantity.role)
    is_ice = quantity.wanted == "‰" and plausible[0] <= -10
    if largest and is_ice and -largest / 100 > np.nanmax(values) >= np.nanmin(values) > -largest:
        raise InputError(
            f"{sheet.title}, {quantity.field.label}: {role} is about {np.nanmedian(values):.3g} ‰, "
            f"a thousand times too small for per mil. {_offer(role, '1')}"
        )


def _check_swap(sheet: Sheet, oxygen: Quantity, deuterium: Quantity) -> None:
    d18o, dd = _sample_pairs(oxygen.values, deuterium.values)
    if d18o.size and np.median(d18o) < -10 and 3 < np.median(d18o) / min(np.median(dd), -1e-9) < 15:
        raise InputError(
            f"In {sheet.title}, d18O (about {np.median(d18o):.0f} ‰) and dD (about "
            f"{np.median(dd):.0f} ‰) look swapped: dD is some eight times d18O. Set columns = "
            f"{{ d18O = {deuterium.field.position}, dD = {oxygen.field.position} }}."
        )


def _check_excess(sheet: Sheet, oxygen: Quantity, deuterium: Quantity) -> None:
    d18o, dd = _sample_pairs(oxygen.values, deuterium.values)
    if d18o.size and abs(excess := np.median(dd - 8 * d18o)) > 100:
        raise InputError(
            f"In {sheet.title}, {oxygen.field.label} and {deuterium.field.label} cannot be d18O "
            f"and dD of the same water: their deuterium excess is about {excess:.0f} ‰. Check "
            "that neither is an excess, an error or an anomaly."
        )


def _check_firn(sheet: Sheet, depth: Quantity, density: Quantity) -> None:
    metres, densities = depth.to("m"), density.to("kg/m3")
    if metres is None or densities is None:
        return
    deep = densities[(metres > 300) & np.isfinite(densities)]
    if deep.size and np.median(deep) < 750:
        raise InputError(
            f"{sheet.title}, {depth.field.label}: there is no firn of {np.median(deep):.0f} kg/m3 "
            f"below 300 m. {_offer('depth', 'cm')}"
        )


def _check_ages(sheet: Sheet, age: Quantity, quantities: Mapping[str, Quantity]) -> None:
    """Refuse ka that are labelled years, and calendar years labelled as ages or the reverse."""
    unit, years = parse_unit(age.stated), age.to("yr BP")
    if unit is None or years is None:
        return
    subject = f"{sheet.title}, {age.field.label}"
    in_ka = _offer(age.role, "ka b2k" if unit.offset == -50 else "ka BP")
    depth = quantities.get("depth") or quantities.get("ice_depth")
    depths = depth.to("m") if depth else None
    if depths is not None:
        years, depths = _sample_pairs(years, depths)
    if depth and depths is not None and depths.size > 2 and np.ptp(depths) > 5 and np.ptp(years):
        metres, span = np.ptp(depths), np.ptp(years)
        if np.corrcoef(depths, years)[0, 1] < -0.8:
            other = _offer(age.role, "yr BP" if unit.scale < 0 else "CE")
            raise InputError(f"{subject}: in {age.stated}, the ice is younger with depth. {other}")
        if metres / span > (2 if metres > 600 else 15):
            causes = f"{in_ka} " if unit.scale == 1 else ""
            causes += _offer(depth.role, "cm", "Or the depths")
            raise InputError(f"{subject}: {metres:.4g} m cannot form in {span:.4g} years. {causes}")
    elif unit.scale == 1 and not age.confirmed and _resembles_ka(age.written):
        in_years = f'If they are years, add units = {{ {age.role} = "{age.stated}" }}'
        in_years += "." if age.field.heading.unit == unit else ", and say so in the header too."
        raise InputError(
            f"{subject}: the ages end at {np.nanmax(age.written):.4g} {age.stated}, in steps of "
            f"less than a year. {in_ka} {in_years}"
        )


def _resembles_ka(written: Array) -> bool:
    """Say whether ages start near 0 in steps under a year. Seasonal data start decades later."""
    ages = written[np.isfinite(written)]
    if ages.size < 10 or not (-0.1 < ages.min() < 20 and ages.max() < 1500):
        return False
    step = np.median(np.abs(np.diff(ages)))
    return bool(0 < step < 0.9 and abs(12 * step - 1) > 0.05)
