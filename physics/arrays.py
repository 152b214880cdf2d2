"""The array type of the equations."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
