"""Roles, units, missing values, and the values that cannot be right."""

import numpy as np
import pytest

from firnfleet.ensemble.errors import InputError
from firnfleet.jobs.readers import Column, read_table
from tests.readers.records import BODY, CLEAN, UNITS, assert_is_record, has_note, read


def column(write, heading, values, role, **options):
    text = f"n\t{heading}\n" + "".join(f"{row}\t{value}\n" for row, value in enumerate(values))
    return read(write(text), [role], **options)


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("Age [ka BP]", 8.001),
        ("age_calkaBP", 8.001),
        ("Age (kyr B.P.)", 8.001),
        ("Age BP (ka)", 8.001),
        ("Age_ka (BP)", 8.001),
        ("age_b2k_ka", 8.051),
        ("Cal age [ka BP] (ice age)", 8.001),
        ("Age (BP)", 8001),
        ("AgeBP", 8001),
        ("yrBP", 8001),
        ("ice-age (yr b1950)", 8001),
        ("Age (years before 1950 AD)", 8001),
        ("Age (calendar year before present)", 8001),
        ("Age (yr BP 2000)", 8051),
        ("Age (years before 2000 CE)", 8051),
        ("Age GICC05 (a b2k)", 8051),
        ("age_b2k", 8051),
        ("Age (years before year 1950)", 8001),
        ("Age (kyr BP, on the EDC3 scale)", 8.001),
        ("Age (GT4 yr BP)", 8001),
        ("Time (ka BP)", 8.001),
        ("Age (Ma BP)", 0.008001),
        ("Year (A.D.)", -6051),
        ("year_CE", -6051),
    ],
)
def test_every_age_scale_gives_the_same_float(write, heading, value):
    assert column(write, heading, [value], "age")["age"][0] == 8001


@pytest.mark.parametrize(
    ("role", "heading", "value", "expected"),
    [
        ("depth", "Depth (centimetres, top of the sample)", 150, 1.5),
        ("depth", "Depth (in centimetres)", 150, 1.5),
        ("depth", "depth_cm", 1234.5, 12.345),
        ("depth", "Depth/cm", 1234.5, 12.345),
        ("depth", "depth / cm", 1234.5, 12.345),
        ("depth", "Depth (top) (ft)", 100, 30.48),
        ("depth", "Depth ice/snow [m]", 3, 3),
        ("distance", "distance (m)", 1500, 1.5),
        ("temperature", "temp_K", 223.15, -50),
        ("temperature", "Temperature (degrees F)", -40, -40),
        ("density", "Density (g cm^-3)", 0.372, 372),
        ("density", "density_kg_m3", 372, 372),
        ("accumulation", "Accumulation (cm a⁻¹)", 8.5, 0.085),
        ("accumulation", "acc_rate_cm_per_yr", 8.5, 0.085),
        ("accumulation", "accum (m ice equiv.)", 1.2, 1.2),
        ("accumulation", "Accumulation (kg m-2 yr-1)", 91.7, 0.1),
        ("accumulation", "Accumulation (cm w.e./yr)", 9.17, 0.1),
        ("d18O", "δ18O H2O [‰ SMOW]", -35, -35),
        ("d18O", "d18O (NGRIP)", -35, -35),
    ],
)
def test_a_unit_in_the_header_is_converted(write, role, heading, value, expected):
    assert column(write, heading, [value], role)[role][0] == expected


@pytest.mark.parametrize(
    ("role", "heading", "message"),
    [
        ("age", "age", r'states no age scale. Add units = \{ age = "yr BP" \}'),
        ("age", "Age (ka)", r'does not say from when. Add units = \{ age = "ka BP" \}'),
        ("age", "Year", 'Add units = { age = "CE" }'),
        ("age", "Age (14C yr BP)", "not a unit that can be read"),
        ("age", "Age [yr BP] (present = 2000)", "not a unit that can be read"),
        ("age", "age_b2k (yr BP)", "not a unit that can be read"),
        ("age", "age_ka (yr BP)", "not a unit that can be read"),
        ("age", "Gas age (yr BP)", "no column that is plainly age"),
        ("age", "Age (yr BP, zero is 1989)", "not a unit that can be read"),
        ("age", "CO2 age (yr BP)", "no column that is plainly age"),
        ("age", "Age error (yr)", "no column that is plainly age"),
        ("depth", "Ice depth (m)", "no column that is plainly depth"),
        ("depth", "LID depth (m)", "no column that is plainly depth"),
        ("depth", "Depth interval (m)", "no column that is plainly depth"),
        ("d18O", "d18O SW", "no column that is plainly d18O"),
        ("d18O", "d18O corrected", "no column that is plainly d18O"),
        ("temperature", "Temp (Â°F)", "not a unit that can be read"),
        ("depth", "depth [fathom]", "not a unit that can be read"),
        ("depth", "depth (m w.e.)", "not a unit of depth"),
        ("depth", "depth (m) (w.e.)", "not a unit that can be read"),
        ("depth", "depth (yr)", "not a unit of depth"),
        ("d18O", "d18O (sd)", "no column that is plainly d18O"),
        ("d18O", "d18O_A", "no column that is plainly d18O"),
    ],
)
def test_a_heading_in_doubt_is_never_guessed(write, role, heading, message):
    with pytest.raises(InputError, match=message):
        column(write, heading, [1900], role)


@pytest.mark.parametrize("header", ["depth-top-cm,x", "Depth <cm>,x", "cm,permil", "z,x\n#cm,"])
def test_centimetres_are_found_in_odd_headers(write, header):
    assert read(write(f"{header}\n150,2\n"), ["depth"], names={"depth": 1})["depth"][0] == 1.5


@pytest.mark.parametrize("heading", ["age_1000yr_BP", "Age (BP) (thousands)", "ageka_bp"])
def test_a_hint_of_thousands_is_not_read_as_years(write, heading):
    with pytest.raises(InputError, match="not a unit that can be read"):
        column(write, heading, [12], "age", names={"age": 2})


def test_a_unit_that_only_the_preamble_mentions_is_reported(write):
    table = read(write("# Depths in cm, ages b2k\ndepth,age_BP\n100,5\n"), ["depth", "age"])
    assert has_note(table, "depth is taken to be in m, though the file mentions cm")
    assert has_note(table, "age counts from 1950, though the file also mentions 2000")


def test_units_overrides_the_header_and_says_so(write):
    table = column(write, "Age (yr BP)", [8.001], "age", units={"age": "ka BP"})
    assert table["age"][0] == 8001
    assert has_note(table, "read in ka BP, not in the header's yr BP")


def test_a_plain_calendar_year_needs_no_scale(write):
    assert list(column(write, "Year", [1992, 1700], "year")["year"]) == [1992, 1700]
    with pytest.raises(InputError, match="states no age scale"):
        column(write, "Year", [1, 300], "year")


def test_an_uncertainty_is_scaled_but_not_shifted(write):
    columns = {"age_sd": Column("yr"), "temperature_sd": Column("°C"), "any": Column(None)}
    file = write("age_sd (ka b2k),temperature_sd (K),any (ft)\n0.2,0.5,7\n")
    table = read_table(file, columns, key="data.x")
    assert [table[role][0] for role in columns] == [200, 0.5, 7]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {"d180": 3}}, "data.record.columns has an unknown role 'd180'.*'d18O'"),
        ({"units": {"ages": "CE"}}, "data.record.units has an unknown role 'ages'.*'age'"),
        ({"names": {"d18O": "d18"}}, "no column 'd18' for d18O. Did you mean 'd18O'"),
        ({"names": {"depth": "Depth (cm)"}}, "no column 'Depth \\(cm\\)'"),
        ({"names": {"dD": 5}}, "no column 5 for dD"),
        ({"units": {"age": "ka"}}, "does not say from when"),
        ({"units": {"depth": "kg/m3"}}, "not a unit of depth. Use one of m, cm"),
        ({"sheet": "A"}, "has no sheets"),
        ({"encoding": "klingon"}, "is not known"),
        ({"delimiter": "tab"}, "delimiter is one mark"),
    ],
)
def test_a_wrong_key_is_refused(write, options, message):
    with pytest.raises(InputError, match=message):
        read(write(CLEAN), **options)


def test_names_match_in_any_case_and_without_their_units(write):
    assert_is_record(read(write(CLEAN), names={"depth": " DEPTH(m)", "age": "age", "dD": 4}))


def test_two_candidates_for_a_role_are_refused(write):
    with pytest.raises(InputError, match=r"d18O could be column 1 .* or column 2"):
        read(write("d18O (A),d18O (B)\n-35,-36\n"), ["d18O"])


def test_an_optional_role_may_be_absent_or_empty(write):
    columns = {role: Column("‰", required=role == "d18O") for role in ("d18O", "dD", "d17O")}
    table = read_table(write("d18O,dD\n-35,\n-36,\n"), columns, key="data.x")
    assert [role in table for role in columns] == [True, False, False]


def test_missing_values_are_blanked_before_conversion_and_counted(write):
    table = column(write, "depth_cm", [100, "", "n/a", -999, -999.99, -9999.0, 200], "depth")
    np.testing.assert_array_equal(table["depth"], [1, *[np.nan] * 5, 2])
    assert has_note(table, "5 of 7 rows (2 blank, 1 coded -999, 1 coded -999.99, 1 coded -9999)")


@pytest.mark.parametrize(
    "declaration",
    ["# Missing_Values: -77", "Missing data are marked by -77.", "% -77 = no data", "NoData,-77"],
)
def test_a_declared_code_is_missing(write, declaration):
    table = read(write(f"{declaration}\ndepth,d18O\n1,-77\n2,-50\n"), ["d18O"])
    np.testing.assert_array_equal(table["d18O"], [np.nan, -50])


def test_a_count_of_missing_data_is_not_a_code(write):
    assert read(write("# Missing data: 12\ndepth\n12\n"), ["depth"])["depth"][0] == 12


@pytest.mark.parametrize("code", [-77, "lost", "inf"])
def test_the_job_can_declare_codes(write, code):
    table = column(write, "d18O", [-50, code, -999], "d18O", missing=[code])
    np.testing.assert_array_equal(table["d18O"], [-50, np.nan, np.nan])


def test_the_year_minus_999_is_a_year(write):
    table = column(write, "Year CE", [-997, -998, -999, -1000], "year")
    assert table["year"][2] == -999
    assert has_note(table, "fits its neighbours and is kept")


def test_a_row_of_nines_is_a_code_only_far_from_the_rest(write):
    assert np.isnan(column(write, "dD", [-400, -410, -99.9, -405, -401, -399], "dD")["dD"][2])
    assert column(write, "dD", [-80, -90, -99.9, -85, -70, -95], "dD")["dD"][2] == -99.9


@pytest.mark.parametrize(
    ("text", "roles", "cause"),
    [
        ("depth,age_BP,dD,d18O\n" + BODY, "d18O dD", "look swapped.*d18O = 3, dD = 4"),
        ("d18O\n-390\n-400\n", "d18O", "look like values of dD"),
        ("d18O,dD\n-50,8\n-51,9\n", "d18O dD", "deuterium excess is about 412"),
        ("d18O,dD\n-0.050,-0.39\n-0.051,-0.4\n", "d18O dD", 'fractions.*d18O = "1"'),
        ("d18O,dD\n-50,-0.39\n-51,-0.4\n", "d18O dD", 'fractions.*dD = "1"'),
        ("temperature\n223\n230\n", "temperature", 'line 2.*kelvin.*temperature = "K"'),
        ("depth\n1050\n120000\n", "depth", 'line 3.*centimetres.*depth = "cm"'),
        ("depth\n-10\n-20\n", "depth", "positive downward"),
        ("density\n0.35\n0.6\n", "density", 'density = "g/cm3"'),
        ("depth,density\n100,350\n2000,550\n", "depth density", "centimetres"),
        ("depth_m,age_BP\n0,0\n1000,60\n3000,700\n", "age depth", 'cannot form.*age = "ka BP"'),
        ("depth,age_BP\n0,-50\n1000,30\n2000,120\n", "age depth", 'depth = "cm"'),
        ("age_BP\n" + "".join(f"{n / 5}\n" for n in range(1, 99)), "age", 'age = "ka BP"'),
        ("age_ka_BP\n100\n21000\n", "age", 'look like years.*age = "yr BP"'),
        ("depth,age_BP\n0,1990\n50,1800\n90,1500\n", "age depth", 'younger with depth.*"CE"'),
        ("d18O\n-35\n99\n-36\n", "d18O", r"add missing = \[99\]"),
    ],
)
def test_an_impossible_value_is_stopped_with_its_cause(write, text, roles, cause):
    with pytest.raises(InputError, match=cause):
        read(write(text), roles.split())


@pytest.mark.parametrize(
    "text",
    [
        "d18O\n-0.003\n0.2\n1.05\n",
        "d18O,dD\n-0.5,0.3\n-2.1,-8\n",
        "age_BP\n" + "".join(f"{n / 4 - 45}\n" for n in range(400)),
        "depth,age_BP\n0,0.1\n" + "".join(f"{n},{n / 2}\n" for n in range(1, 40)),
    ],
)
def test_sea_water_rain_and_seasons_are_not_stopped(write, text):
    roles = text.partition("\n")[0].replace("_BP", "").split(",")
    assert len(read(write(text), roles)) == text.count("\n") - 1


def test_a_few_outliers_are_left_out_with_a_warning(write):
    densities = [350, 480, 1000.0000001, 700, 790, 1200, 870, 900]
    table = column(write, "density", densities, "density")
    np.testing.assert_array_equal(np.isnan(table["density"]), np.array(densities) > 1000)
    (warning,) = table.warnings
    assert "line 4" in warning
    assert "1000.0000001 kg/m3" in warning
    assert "2 values" in warning


@pytest.mark.parametrize(
    ("role", "values"),
    [("depth", range(100, 5200, 100)), ("density", [*range(400, 410), *range(1100, 1105)])],
    ids=["the end of a column in centimetres", "too many"],
)
def test_what_is_no_outlier_is_refused(write, role, values):
    with pytest.raises(InputError, match="cannot be"):
        column(write, role, values, role)


@pytest.mark.parametrize(
    "text",
    ["age\n1\n", "temp [furlongs]\n1\n", "temp\n250\n", "temp\n1..2\n", "temp (A),temp (B)\n1,2\n"],
)
def test_an_optional_column_blocks_only_a_job_that_names_it(write, text):
    header, row = text.splitlines()
    file, role = write(f"d18O,{header}\n-35,{row}\n"), "age" if "age" in text else "temperature"
    columns = {"d18O": Column("‰"), role: Column(UNITS[role], required=False)}
    table = read_table(file, columns, key="data.x")
    assert (table["d18O"][0], role in table) == (-35, False)
    assert table.warnings[0].startswith(f"{role} is left out")
    with pytest.raises(InputError):
        read_table(file, columns, key="data.x", names={role: "temp" if "(A)" in text else 2})


def test_a_study_can_replace_the_range(write):
    with pytest.raises(InputError, match="between -3 and 3 ‰"):
        read_table(write("d18O\n-35\n"), {"d18O": Column("‰", plausible=(-3, 3))}, key="data.x")


def test_repeated_and_disordered_ages_are_reported(write):
    table = column(write, "age_BP", [100, 200, 300, 200, 400, 400], "age")
    assert has_note(table, "2 repeated ages, first 200 at line 3 and line 5")
    assert has_note(table, "out of order in 1 place, first at line 5")
    assert column(write, "age_BP", [300, 200, 100], "age").notes == ()
