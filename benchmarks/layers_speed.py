"""The growing glacier against moving every layer every year, and its cost against the years."""

import numpy as np

from benchmarks.measure import cpu_seconds, show
from firnfleet.physics.arrays import Array
from firnfleet.physics.layers.flow_law import FlowLaw
from firnfleet.physics.layers.growing import Past, destrain, grow


def move_every_layer(
    accumulation: Array, flow_constant: float, exponent: float, thickness: float = 0.0
) -> Array:
    """Return the final height of each layer's top, by the yearly steps of Kaspari et al. (2008)."""
    heights = np.empty(accumulation.size)
    for year, layer in enumerate(accumulation):
        heights[year] = thickness = thickness + layer
        moving = heights[: year + 1]
        moving -= flow_constant * thickness**5 * (moving / thickness) ** exponent
        thickness = heights[year]
    return heights


def main() -> None:
    accumulation = np.random.default_rng(1).lognormal(np.log(0.5), 0.2, 64_000)
    law = FlowLaw(1.11)
    flow_constant = grow(accumulation[:4000], 96.7, law).flow_constant
    seconds = {
        years: cpu_seconds(lambda years=years: grow(accumulation[:years], 96.7, law), 30)
        for years in (1000, 4000, 16_000, 64_000)
    }
    moved = cpu_seconds(lambda: move_every_layer(accumulation[:4000], flow_constant, 1.11))
    show("layers: 4,000 years, K calibrated", 1000 * seconds[4000], "ms")
    show("layers: 4,000 years moving every layer in NumPy, K given", 1000 * moved, "ms")
    show("layers: speed-up", moved / seconds[4000], "times")
    for years, taken in seconds.items():
        show(f"layers: cost of a year, in a run of {years:,}", 1e9 * taken / years, "ns")
    power = np.polyfit(np.log(list(seconds)), np.log(list(seconds.values())), 1)[0]
    show("layers: power of the years in the cost", power)

    past, law = Past(0.5), FlowLaw(1.2)
    stretched = law.stretched(1 - grow(accumulation[:4000], 3000, law, past).boundaries / 3000)
    destrain(stretched, 3000.0, law, past)
    back = cpu_seconds(lambda: destrain(stretched, 3000.0, law, past), 30)
    show("layers: 4,000 layers back to accumulation, K calibrated", 1000 * back, "ms")


if __name__ == "__main__":
    main()
