"""What each array library must add to the Array API standard. Private to xglm."""

import time

from xglm_backends.protocol import Array, Backend
from xglm_backends.registry import backend_of, is_array, is_tracked, named

__all__ = ["Array", "Backend", "backend_of", "is_array", "is_tracked", "named"]
IMPORTED = time.time()  #: Source that has been changed since then is not what this process runs.
