"""A stand-in for CuPy that runs on NumPy, keeps CuPy's traps, and counts what a GPU would cost.

`install` puts it in `sys.modules`, below the real array_api_compat wrappers. It has two devices.
"""

from tests.cupy_double.arrays import gpu
from tests.cupy_double.modules import install

__all__ = ["gpu", "install"]
