"""The keys of `[parameters]` for the `streamline` study."""

from firnfleet.jobs.config.parameters import REQUIRED, Parameters, parameter


class Settings(Parameters):
    site_x: float = parameter(REQUIRED, "m", "Site's x in the map's projection")
    site_y: float = parameter(REQUIRED, "m", "Site's y in the map's projection")
    length: float = parameter(REQUIRED, "km", "Length to trace", fixed=True, ge=0.001, le=5000)
    spacing: float | None = parameter(None, "km", "Spacing of the result", fixed=True, ge=1e-5)
    bias_x: float = parameter(0.0, "m/yr", "Bias that is added to vx")
    bias_y: float = parameter(0.0, "m/yr", "Bias that is added to vy")

    @property
    def site(self) -> complex:
        return complex(self.site_x, self.site_y)

    @property
    def bias(self) -> complex:
        return complex(self.bias_x, self.bias_y)
