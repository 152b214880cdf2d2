"""The three EastGRIP lines, set against the supplement of Gerber et al. (2021)."""

import numpy as np
import pandas as pd

from benchmarks.real_data import example
from firnfleet.jobs.studies.catalogue import load_study
from firnfleet.jobs.studies.flowline.settings import Settings

# The sheet, the position of EastGRIP (km) and the published cold sensitivity.
LINES = {
    "A": ("2.1) FlowLineA", 360, 0.14),
    "B": ("2.2) FlowLineB", 359, 0.14),
    "C": ("2.3) FlowLineC", 416, 0.16),
}
UNSCALED = "parameters.scale_melt=false"
REGRESSION_LIMITS = {
    "distance (km)": 6,
    "elevation (m)": 10,
    "thinning": 0.10,
    "Table 3's depths (m)": 50,
}


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def forward(shared, *overrides):
    """Run the example, with the default melt unless the `overrides` say otherwise."""
    default = f"parameters.scale_melt={str(Settings().scale_melt).lower()}"
    study = load_study(example(shared, "eastgrip-upstream"), [default, *overrides])
    return study.member(study.settings, None)


def sources(shared, line):
    """Return the authors' upstream distance, source elevation and γ at every 10 m of depth."""
    workbook = shared / "flow/data/eastgrip/UpstreamCorrection_data_10Jun2021.xls"
    table = pd.read_excel(workbook, "3) UpstreamCharacteristics", header=None, engine="calamine")
    return table.to_numpy()[3::10, 2 + list(LINES).index(line) : 17 : 5].T


def on_line(line):
    """Return the overrides that turn the example into that line."""
    sheet, core, cold = LINES[line]
    return (
        f"data.line.sheet={sheet}",
        f"parameters.core_position={core}",
        f"parameters.cold_sensitivity={cold}",
    )


def deep_ice(shared, line, scale_melt):
    """Return the rms error (km) of the upstream distance below 2000 m, and the folded depths."""
    outputs = forward(shared, *on_line(line), f"parameters.scale_melt={str(scale_melt).lower()}")
    deep = slice(200, 266)
    error = rms(outputs["upstream_distance"][deep] - sources(shared, line)[0][deep])
    return error, int(outputs["overturned"].sum())


def differences(shared, line):
    """Return the rms differences from the paper, in the order of `REGRESSION_LIMITS`."""
    core = LINES[line][1]
    layers = pd.read_csv(shared / "flow/data/eastgrip/gerber2021_table3.csv")[:15]
    ages = layers["egrip_age_yr_b2k"].tolist()
    outputs = forward(shared, *on_line(line), f"parameters.isochrone_ages={ages}")
    distance, elevation, lost = sources(shared, line)
    deep, most = slice(40, 216), slice(10, 211)
    return (
        rms(outputs["upstream_distance"][deep] - distance[deep]),
        rms(outputs["source_elevation"][most] - elevation[most]),
        rms(1 - outputs["thinning"][most] - lost[most]),
        rms(outputs["isochrone_depth"][:, core] - layers["egrip_depth_m"]),
    )


def from_reference(shared):
    """Return the rms difference (m) of line B from an independent program, and from fine steps."""
    file = shared / "flow/data/eastgrip/reference_isochrones_b.csv"
    reference = pd.read_csv(file, comment="#").to_numpy()[:, 1:].T
    depth, fine = (
        forward(shared, UNSCALED, f"parameters.refinement={each}")["isochrone_depth"]
        for each in (1, 8)
    )
    return rms(depth[:, : reference.shape[1]] - reference), rms(depth - fine)
