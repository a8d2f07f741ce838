"""Keep BLAS to one thread while the solvers run."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """The products are many and small, so waking a pool of threads costs more than it saves."""
    return _controller().limit(limits=1, user_api="blas")
