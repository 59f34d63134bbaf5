"""Types of arrays and of their indexes."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]

# In a kernel, an unsigned index is not checked for counting from the end, which makes it faster.
unsigned: Callable[[Any], Any] = int if numba.config.DISABLE_JIT else np.uint64
