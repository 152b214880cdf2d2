"""Parcels of firn on their way to lock-in, by Herron and Langway's (1980) law in its stress form.

With r the relative density, u = −ln(1 − r), b the accumulation and m the overburden in m of ice,

    dv/dt = 0.917 × 11 exp(−10160/RT) b,                          from v = u at the surface,
    dq/dt = 2 × 0.917 × 575² exp(−42800/RT) max(m − m_c, 0),      from q = 0,

and u = min(v, u_c) + √q. The critical overburden m_c is that at which v is u_c, or 550 kg/m³.
One parcel falls at each time, so that at time n the parcel k steps old is parcel n − k.
"""

import math
from typing import NamedTuple

from firnfleet.physics.arrays import Array, Indices
from firnfleet.physics.compiled import compiled
from firnfleet.physics.constants import GAS_CONSTANT, ICE_DENSITY, MELTING_POINT, WATER_DENSITY
from firnfleet.physics.firn.densification import CRITICAL_DENSITY, close_off_density

AGE, DEPTH, TEMPERATURE, SURFACE, VARIANCE, DENSITY, V, Q, CREEP, DIFFUSION = range(10)
"""A parcel's fields. The first five are kept at lock-in. SURFACE is the surface's temperature,
VARIANCE is σ² and DIFFUSION its rate, DENSITY is r, and CREEP is dq/dt over m − m_c, for a step."""
KEPT, FIELDS = 5, 10
TABLE_START, TABLE_STEP = -120.0, 0.05
"""The temperatures, in °C, at which the vapour transport is tabulated."""

_CRITICAL = -math.log(1 - CRITICAL_DENSITY / ICE_DENSITY)
_SETTLING, _SETTLING_ENERGY = 11 * ICE_DENSITY / WATER_DENSITY, 10160 / GAS_CONSTANT
_CREEP, _CREEP_ENERGY = 2 * 575**2 * ICE_DENSITY / WATER_DENSITY, 42800 / GAS_CONSTANT
_close_off_density = compiled(close_off_density)


class Parcels(NamedTuple):
    """The inputs of `densify`, up to `heat`, and the arrays that it fills."""

    step: float
    surface_density: float
    """Relative to ice."""
    buried: Array
    """The ice that has fallen by each time, in m."""
    nodes: Array
    heat: Array
    """°C, along (time, node)."""
    states: Array
    """Along (time, steps of age, field). Time wraps round: only the adjoint needs more than two."""
    counts: Indices
    """At each time, the age in steps of the deepest parcel."""
    first_creeping: Indices
    """At each time, the age in steps of the first parcel past u_c."""
    critical: Array
    """m_c at each time."""
    locked_at: Indices
    """The time by which each parcel had locked in, or 0."""
    locked: Array
    """Along (parcel, field)."""


@compiled
def densify(run: Parcels, transport: Array) -> None:
    """Follow every parcel to lock-in, or stop if `states` cannot hold the firn.

    `transport` is the table of K, in kg/(m yr). σ² grows at 2 K r (1 − r)(1 − 1.3 r²)/ρ_i.
    """
    step, buried, nodes, heat, states = run.step, run.buried, run.nodes, run.heat, run.states
    critical, locked_at, locked, count = run.critical, run.locked_at, run.locked, 0
    for n in range(buried.size):
        if count >= states.shape[1]:
            return
        new, old = states[n % len(states)], states[(n - 1) % len(states)]
        node, first = 0, count + 1
        for k in range(count + 1):
            load = buried[n] - buried[n - k]
            while node < nodes.size - 2 and load > nodes[node + 1]:
                node += 1
            share = (load - nodes[node]) / (nodes[node + 1] - nodes[node])
            temperature = heat[n, node] + share * (heat[n, node + 1] - heat[n, node])
            new[k, AGE], new[k, TEMPERATURE], new[k, SURFACE] = k * step, temperature, heat[n, 0]
            if k == 0:
                density = run.surface_density
                new[0, V], new[0, Q], new[0, DEPTH] = -math.log(1 - density), 0.0, 0.0
            else:
                kelvin = (temperature + old[k - 1, TEMPERATURE]) / 2 + MELTING_POINT
                layer = buried[n - k + 1] - buried[n - k]
                if k < first:
                    rate = _SETTLING * math.exp(-_SETTLING_ENERGY / kelvin)
                    u = old[k - 1, V] + rate * (buried[n] - buried[n - 1])
                    new[k, V], new[k, Q] = u, 0.0
                    if u >= _CRITICAL:
                        first = k
                        critical[n] = load - layer * (u - _CRITICAL) / (u - new[k - 1, V])
                if k >= first:
                    before = buried[n - 1] - buried[n - k] - critical[n - 1]
                    new[k, CREEP] = step * _CREEP * math.exp(-_CREEP_ENERGY / kelvin)
                    new[k, Q] = old[k - 1, Q] + new[k, CREEP] * _ramp(before, load - critical[n])[0]
                    u = _CRITICAL + math.sqrt(new[k, Q])
                density = 1 - math.exp(-u)
                new[k, DEPTH] = new[k - 1, DEPTH] + 2 * layer / (density + new[k - 1, DENSITY])
            new[k, DENSITY] = density
            place = min(max((temperature - TABLE_START) / TABLE_STEP, 0.0), transport.size - 2.0)
            row = int(place)
            vapour = transport[row] + (place - row) * (transport[row + 1] - transport[row])
            pores = density * (1 - density) * max(1 - 1.3 * density**2, 0.0)
            new[k, DIFFUSION], new[k, VARIANCE] = 2 / ICE_DENSITY * vapour * pores, 0.0
            if k == 0:
                continue
            gained = step * (old[k - 1, DIFFUSION] + new[k, DIFFUSION]) / 2
            new[k, VARIANCE] = old[k - 1, VARIANCE] + gained
            excess = _past_lock_in(density, temperature)
            if excess >= 0 and not locked_at[n - k]:
                short = _past_lock_in(old[k - 1, DENSITY], old[k - 1, TEMPERATURE])
                share, locked_at[n - k] = short / (short - excess), n
                for field in range(KEPT):
                    locked[n - k, field] = (1 - share) * old[k - 1, field] + share * new[k, field]
        run.counts[n], run.first_creeping[n] = count, first
        while locked_at[n - count]:
            count -= 1
        count += 1


@compiled
def densify_adjoint(
    run: Parcels, by_locked: Array, by_states: Array, by_buried: Array, by_heat: Array
) -> None:
    """Reverse `densify`, but for σ². Each `by_x` is a gradient with respect to x.

    `by_locked` is given. The others start at 0, and `by_states` holds two times.
    """
    buried, nodes, heat, critical = run.buried, run.nodes, run.heat, run.critical
    by_critical = 0.0
    for n in range(buried.size - 1, 0, -1):
        new, old, first = run.states[n], run.states[n - 1], run.first_creeping[n]
        by_new, by_old = by_states[n % 2], by_states[(n - 1) % 2]
        node, by_critical_before = nodes.size - 2, 0.0
        for k in range(run.counts[n], 0, -1):
            if run.locked_at[n - k] == n:
                _lock_in_adjoint(old[k - 1], new[k], by_locked[n - k], by_old[k - 1], by_new[k])
            load, layer = buried[n] - buried[n - k], buried[n - k + 1] - buried[n - k]
            both = new[k, DENSITY] + new[k - 1, DENSITY]
            by_layer = 2 * by_new[k, DEPTH] / both
            by_new[k - 1, DEPTH] += by_new[k, DEPTH]
            by_new[k - 1, DENSITY] -= by_layer * layer / both
            by_u = (by_new[k, DENSITY] - by_layer * layer / both) * (1 - new[k, DENSITY])
            by_load, by_rates, by_v = 0.0, 0.0, by_new[k, V] + (by_u if k < first else 0.0)
            if k >= first:
                by_q = by_new[k, Q] + (by_u / (2 * math.sqrt(new[k, Q])) if new[k, Q] else 0.0)
                before = buried[n - 1] - buried[n - k] - critical[n - 1]
                mean, by_start, by_end = _ramp(before, load - critical[n])
                by_mean = by_q * new[k, CREEP]
                by_old[k - 1, Q] += by_q
                by_rates += by_mean * mean * _CREEP_ENERGY
                by_load += by_mean * by_end
                by_critical -= by_mean * by_end
                by_critical_before -= by_mean * by_start
                by_buried[n - 1] += by_mean * by_start
                by_buried[n - k] -= by_mean * by_start
            if k == first:
                rise = new[k, V] - new[k - 1, V]
                share = (new[k, V] - _CRITICAL) / rise
                by_load += by_critical
                by_layer -= by_critical * share
                by_v -= by_critical * layer * (1 - share) / rise
                by_new[k - 1, V] -= by_critical * layer * share / rise
            if k <= first:
                by_gain = by_v * (new[k, V] - old[k - 1, V])
                by_old[k - 1, V] += by_v
                by_rates += by_gain * _SETTLING_ENERGY
                by_buried[n] += by_gain / (buried[n] - buried[n - 1])
                by_buried[n - 1] -= by_gain / (buried[n] - buried[n - 1])
            kelvin = (new[k, TEMPERATURE] + old[k - 1, TEMPERATURE]) / 2 + MELTING_POINT
            by_old[k - 1, TEMPERATURE] += by_rates / (2 * kelvin**2)
            by_temperature = by_new[k, TEMPERATURE] + by_rates / (2 * kelvin**2)
            while node > 0 and load <= nodes[node]:
                node -= 1
            by_slope = by_temperature / (nodes[node + 1] - nodes[node])
            by_heat[n, node] += by_slope * (nodes[node + 1] - load)
            by_heat[n, node + 1] += by_slope * (load - nodes[node])
            by_heat[n, 0] += by_new[k, SURFACE]
            by_load += by_slope * (heat[n, node + 1] - heat[n, node])
            by_buried[n] += by_load
            by_buried[n - k + 1] += by_layer
            by_buried[n - k] -= by_load + by_layer
        by_heat[n, 0] += by_new[0, TEMPERATURE] + by_new[0, SURFACE]
        by_critical = by_critical_before
        for k in range(run.counts[n] + 1):
            for field in range(FIELDS):
                by_new[k, field] = 0.0


@compiled
def _lock_in_adjoint(old: Array, new: Array, by: Array, by_old: Array, by_new: Array) -> None:
    """Reverse the interpolation of one parcel to the moment at which it locks in."""
    short = _past_lock_in(old[DENSITY], old[TEMPERATURE])
    excess = _past_lock_in(new[DENSITY], new[TEMPERATURE])
    share, by_share = short / (short - excess), 0.0
    for field in range(KEPT):
        by_old[field] += (1 - share) * by[field]
        by_new[field] += share * by[field]
        by_share += by[field] * (new[field] - old[field])
    for state, by_state, weight in ((old, by_old, 1 - share), (new, by_new, share)):
        by_excess, temperature = by_share * weight / (short - excess), state[TEMPERATURE]
        slope = _past_lock_in(0.0, temperature + 0.5) - _past_lock_in(0.0, temperature - 0.5)
        by_state[DENSITY] += by_excess
        by_state[TEMPERATURE] += by_excess * slope


@compiled
def _past_lock_in(density: float, temperature: float) -> float:
    """Return the relative `density` less that of lock-in, which is 10 kg/m³ short of close-off."""
    return density - (_close_off_density(temperature) - 10) / ICE_DENSITY  # type: ignore[return-value]


@compiled
def _ramp(start: float, end: float) -> tuple[float, float, float]:
    """Return the mean of max(x, 0) along a line whose `end` is not below 0, and its two slopes."""
    if start >= 0:
        return (start + end) / 2, 0.5, 0.5
    share = end / (end - start)
    return share * end / 2, share**2 / 2, share - share**2 / 2
