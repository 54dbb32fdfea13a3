"""Keeping the numerical libraries' own threads from changing a score, or from crowding ours."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import cast

import scipy.linalg  # noqa: F401  The controller sees only the libraries that are already loaded.
import sklearn.ensemble  # noqa: F401
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def serial_openmp() -> AbstractContextManager[object]:
    """OpenMP's threads spin while they wait for each other, which is ruinous on cores that the API shares.

    Its limit belongs to the calling thread.
    """
    return cast(AbstractContextManager[object], _controller().select(user_api="openmp").limit(limits=1))


class _SerialBlas:
    """How BLAS rounds depends on its number of threads, so fits run it with one.

    That limit belongs to the whole process. It is counted, so that the first task to end does not lift it
    from under the others.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_controller().select(user_api="blas").limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.close()


serial_blas = _SerialBlas()
