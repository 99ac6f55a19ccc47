"""The names of the array types that the layers exchange."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
