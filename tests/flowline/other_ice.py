"""Synthetic lines whose ice flows by other laws than the study's, traced by code of their own.

The flow conserves mass. With ζ the height over the thickness, and ω(ζ) the share of the flux that
passes below it, dζ/dt = −(b + (a − b) ω)/H and dx/dt = u_s ω′(ζ)/ω′(1).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import tomli_w

LENGTH, CORE, THICKNESS = 40e3, 38e3, 3000.0
NODES = np.linspace(0, LENGTH, 41)
HEIGHTS = np.linspace(0, 1, 601)
TIME = np.arange(0.0, 3e6, 500)
GLACIAL = np.where(TIME % 110e3 < 11e3, 0, 1 - 0.4 * np.sin(TIME / 7000) ** 2)
STEPS = 2500
"""Along a core's path. Its thinning needs many, as the accumulation jumps on the way."""


def kinked(kink, sliding):
    """Return the speed of Dansgaard and Johnsen at `HEIGHTS`, which is the study's own."""
    return np.minimum(sliding + (1 - sliding) * HEIGHTS / kink, 1)


def lliboutry(exponent, sliding):
    return sliding + (1 - sliding) * (1 - (1 - HEIGHTS) ** (exponent + 1))


def power_law(exponent):
    """Return the speed of ice that sinks as ζ to the `exponent`."""
    return HEIGHTS ** (exponent - 1)


def vialov_speed(factor, accumulation, exponent):
    """Return the speed over today's, in an ice sheet whose flux goes as H to the `exponent`."""
    thickness, speeds = factor.mean() ** (1 / exponent), []
    for each in factor[::-1]:
        thickness += TIME[1] * accumulation / THICKNESS * (each - thickness**exponent)
        speeds.append(thickness ** (exponent - 1))
    return np.array(speeds[::-1]) / speeds[-1]


def cell(distance):
    """Return the node whose fields hold at each `distance`, which is the next one downstream."""
    return np.searchsorted(NODES[:-1], distance)


@dataclass
class Ice:
    """`profile` lies along `HEIGHTS`, the two factors along `TIME`, and the rest along `NODES`."""

    profile: np.ndarray
    accumulation: np.ndarray
    melt: np.ndarray
    speed: np.ndarray
    factor: np.ndarray
    speed_factor: np.ndarray

    def trace(self, distance, depth, steps=150):
        """Return the age and the source's distance, by midpoint steps in ln ζ."""
        flux = np.append(0, np.cumsum(self.profile[1:] + self.profile[:-1]))
        flow_time, speed_time = (
            TIME[1] * np.append(0, np.cumsum(each[1:] + each[:-1]) / 2)
            for each in (self.factor, self.speed_factor)
        )

        def travel(tau):
            return np.interp(tau, flow_time, speed_time)

        def advance(x, tau, at, height, step):
            a, b = self.accumulation[cell(at)], self.melt[cell(at)]
            sinking = b + (a - b) * np.interp(height, HEIGHTS, flux / flux[-1])
            later = tau + step * height * THICKNESS / sinking
            speed = np.interp(at, NODES, self.speed) * np.interp(height, HEIGHTS, self.profile)
            return x - speed * (travel(later) - travel(tau)), later

        x, height = np.broadcast_arrays(distance, 1 - depth / THICKNESS)
        tau, step = np.zeros(x.shape), -np.log(height) / steps
        for index in range(steps):
            middle, _ = advance(x, tau, x, height * np.exp((index + 0.25) * step), step / 2)
            x, tau = advance(x, tau, middle, height * np.exp((index + 0.5) * step), step)
        return np.interp(tau, flow_time, TIME), x, tau

    def core(self, depths):
        around = np.add.outer([0, -10, 10], depths)
        (age, _, _), (source, _, _), (_, upper, lower) = self.trace(CORE, around, STEPS)
        thinning = 20 / (lower - upper) / self.accumulation[cell(source)]
        return {"age": age, "upstream_distance": (CORE - source) / 1e3, "thinning": thinning}

    def isochrones(self, ages, positions):
        depths = np.linspace(0, 0.8 * THICKNESS, 81)
        flow_times = self.trace(NODES[:, None], depths)[2]
        wanted = np.interp(ages, TIME, TIME[1] * (np.cumsum(self.factor) - self.factor / 2 - 0.5))
        at_nodes = np.array([np.interp(wanted, each, depths) for each in flow_times])
        return np.array([np.interp(positions, NODES, each) for each in at_nodes.T])

    def write_job(self, folder, ages, positions, picks, **parameters):
        """Write a job that knows the geometry and the climate, and return its path."""
        tables = {
            "line": {"distance": NODES / 1e3, "thickness": THICKNESS, "speed": self.speed},
            "isochrones": {"distance": positions / 1e3}
            | {f"layer {number}": each for number, each in enumerate(picks)},
            "climate": {"age (yr b2k)": TIME, "factor": self.factor},
        }
        for name, columns in tables.items():
            pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
        typical = float(self.accumulation.mean())
        parameters = {
            "core_position": CORE / 1e3,
            "segments": 4,
            "depth_step": 100,
            "depth_sd": 10,
            "age_scale": "yr b2k",
            "isochrone_ages": list(map(float, ages)),
            "accumulation": {"uniform": [typical / 2, typical * 2]},
            "melt": {"uniform": [0, typical / 5]},
            "sliding": {"uniform": [0, 1]},
        } | parameters
        data = {name: {"file": f"{name}.csv"} for name in tables}
        job = {"study": "flowline", "data": data, "parameters": parameters, "chains": {"draws": 1}}
        (folder / "job.toml").write_text(tomli_w.dumps(job), encoding="utf-8")
        return folder / "job.toml"


def short_chain(study, rng, warmup=80, draws=120):
    """Run one chain in this process, and return all variables along (draw, ...)."""
    posterior, kept = study.posterior("hamiltonian"), []
    state = posterior.sampler.start(posterior.target, rng)
    for index in range(warmup + draws):
        state, _ = posterior.sampler.step(posterior.target, state, rng, index, warmup)
        if index >= warmup:
            at = state.position
            kept.append({**posterior.quantities(at, rng), **posterior.details(at, rng)})
    return {name: np.array([draw[name] for draw in kept]) for name in kept[0]}
