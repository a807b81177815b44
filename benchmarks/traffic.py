"""Counting the bytes that a search moves, in this release or an earlier one."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np


class Traffic:
    """NumPy arrays that go into a kernel or are shared, and results that come back as such."""

    bytes = 0
    summed = (
        0  # the bytes of tables that the nodes' pools add up; not counted for the first release
    )

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        try:
            from rps_jax._runtime.devices import Devices
        except ImportError:
            with self._in_the_first_release():
                yield
            return
        with contextlib.ExitStack() as stack:
            for name in ("launch", "share", "fetch"):
                stack.enter_context(
                    mock.patch.object(Devices, name, self._counted(getattr(Devices, name)))
                )
            stack.enter_context(self._summing())
            yield

    def _summing(self) -> contextlib.AbstractContextManager[Any]:
        from rps_jax._search.boxes.box_bounds import BoxBounds

        price = BoxBounds.price

        def counted(bounds: BoxBounds, paths: Any, pools: np.ndarray, place: int, size: int) -> Any:
            table, row = bounds.table, 8 * bounds.table.grid.axes[place].pieces
            if table.joint and table.is_joint(place):
                row = table.joint.reads(place) * (4 if table.joint.lower else 8)
            self.summed += row * int(pools.sum())
            return price(bounds, paths, pools, place, size)

        return mock.patch.object(BoxBounds, "price", counted)

    @contextlib.contextmanager
    def _in_the_first_release(self) -> Iterator[None]:
        from rps_jax._search import devices

        compile_kernel = devices._compile

        def fetched(*key: Any) -> Any:
            return self._counted(lambda *arguments: np.asarray(compile_kernel(*key)(*arguments)))

        shared = self._counted(devices.Devices.share)
        with (
            mock.patch.object(devices, "_compile", fetched),
            mock.patch.object(devices.Devices, "share", shared),
        ):
            yield

    def _counted(self, function: Any) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            result = function(*arguments, **options)
            leaves = jax.tree.leaves((arguments, result))
            self.bytes += sum(leaf.nbytes for leaf in leaves if isinstance(leaf, np.ndarray))
            return result

        return call
