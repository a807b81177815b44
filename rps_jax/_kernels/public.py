"""What a kernel needs to work inside a user's own JAX program."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def public(*, batch: int | None = None) -> Callable[[Function], Function]:
    """Compile it under the settings that it was written for, and on any kind of mesh.

    Its keyword-only arguments are static. The result's leading axes are sharded as are those of
    the argument at the place `batch`.
    """

    def compiled(function: Function) -> Function:
        @functools.wraps(function)
        def settled(*arrays: Any, **static: Any) -> Any:
            with (
                jax.default_matmul_precision("highest"),
                jax.numpy_rank_promotion("allow"),
                jax.numpy_dtype_promotion("standard"),
            ):
                return _on_any_mesh(functools.partial(function, **static), arrays, batch)

        parameters = inspect.signature(function).parameters.values()
        names = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
        return cast(Function, jax.jit(settled, static_argnames=names))

    return compiled


def _on_any_mesh(function: Callable[..., Any], arrays: tuple[Any, ...], batch: int | None) -> Any:
    """Explicit axes have no rules for scatters and some reshapes, so those are left to XLA."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
    if (mesh := next((each for each in meshes if each.explicit_axes), None)) is None:
        return function(*arrays)
    leading = () if batch is None else tuple(jax.typeof(arrays[batch]).sharding.spec)[:-1]
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=jax.P(*leading))(*arrays)
