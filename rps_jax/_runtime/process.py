"""Living in the caller's process: its JAX settings, its backends, and its forks."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator

import jax
from threadpoolctl import ThreadpoolController

_inside = contextvars.ContextVar("inside", default=False)


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """The settings that the kernels are written for, whatever the caller's."""
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had already run JAX, which would hang here. "
            "Start workers with multiprocessing.get_context('spawn')."
        )
    if _inside.get():  # entering them takes as long as a small kernel
        yield
        return
    with (
        contextlib.ExitStack() as stack,
        jax.enable_x64(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.set_mesh(None),
    ):
        stack.callback(_inside.reset, _inside.set(True))
        yield


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many thin products, which gain nothing from threads and crawl if the machine is busy."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def local_devices(backend: str | None = None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=backend)
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"JAX has no {backend or 'usable'} device with JAX_PLATFORMS="
            f"{jax.config.values['jax_platforms']}. Add cpu to that variable, as in "
            f"JAX_PLATFORMS=cuda,cpu. {error}"
        ) from None


def host_device() -> list[jax.Device]:
    """For small work in float64: this process's CPU, or its GPU if JAX may use nothing else."""
    first = local_devices()[0]
    try:
        return local_devices("cpu")[:1]
    except ValueError:
        if first.platform != "gpu":
            raise
    return [first]


@functools.cache
def _first_process() -> int:
    return os.getpid()
