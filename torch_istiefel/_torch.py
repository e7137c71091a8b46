"""Every private name of torch that the package uses, each with a public fallback.

If a new torch renames one of them, the package still imports, and takes the slower or plainer fallback. `MISSING` lists
the names that were not found at import, and a test requires it to be empty. The rest of the package uses only what
torch offers to subclasses of `nn.Module`.
"""

import importlib
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling

_Function = TypeVar("_Function", bound=Callable[..., Any])
MISSING: list[str] = []


def _find(module: str, name: str, fallback: Any = None) -> Any:
    """Return the attribute `name` of `module`. If there is none, list it in `MISSING` and return `fallback`."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{name}")
        return fallback


# Writes to a tensor.

COUNTS_WRITES = hasattr(Tensor, "_version")
MISSING += [] if COUNTS_WRITES else ["torch.Tensor._version"]


def version(tensor: Tensor) -> int | None:
    """Return the number of in-place writes that autograd has counted, or None if it keeps no count."""
    try:
        return tensor._version
    except (AttributeError, RuntimeError):  # An inference tensor has no counter.
        return None


# Operators on lists of tensors.


def _looped(name: str) -> Callable[..., list[Tensor]]:
    """Build a `_foreach` operator from the tensor method of the same name."""

    def loop(tensors: Sequence[Tensor], *arguments: Any, **keywords: Any) -> list[Tensor]:
        results = []
        for index, tensor in enumerate(tensors):
            operands = [value[index] if isinstance(value, list | tuple) else value for value in arguments]
            results.append(getattr(tensor, {"maximum_": "clamp_min_"}.get(name, name))(*operands, **keywords))
        return results

    return loop


_FOREACH = "add_ addcdiv_ addcmul_ copy_ div_ maximum_ mul mul_ neg_ norm sqrt_ sub_ zero_"
# `foreach.add_` is torch's `_foreach_add_`, and so on.
foreach = SimpleNamespace(**{name: _find("torch", f"_foreach_{name}", _looped(name)) for name in _FOREACH.split()})


def concatenated(tensors: Sequence[Tensor]) -> Tensor:
    """Return the entries of all the tensors as one vector."""
    return torch.cat([tensor.flatten() for tensor in tensors])


def split_like(vector: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Undo `concatenated`, with views of the vector."""
    parts = vector.split([tensor.numel() for tensor in tensors])
    return [part.view_as(tensor) for part, tensor in zip(parts, tensors, strict=True)]


# These do the same as `concatenated` and `split_like`, each in a single operator.
flatten_dense_tensors = _find("torch._utils", "_flatten_dense_tensors", concatenated)
unflatten_dense_tensors = _find("torch._utils", "_unflatten_dense_tensors", split_like)


# torch.func, forward mode and dispatch modes.


class _Untransformable(torch.autograd.Function):
    """A function that detects `torch.func`, which refuses to run it because it has no `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        pass


def _refuses_old_functions() -> bool:
    """Return whether a `torch.func` transform is active, by trying a function that it refuses."""
    if is_compiling():
        return False
    try:
        _Untransformable.apply()
    except RuntimeError:
        return True
    return False


# Returns whether a `torch.func` transform is active.
is_transformed: Callable[[], bool] = _find("torch._C", "_are_functorch_transforms_active", _refuses_old_functions)
# Contexts that suspend `torch.func`'s transforms, and torch's dispatch modes.
_Context = Callable[[], AbstractContextManager[Any]]
without_transforms: _Context = _find("torch._functorch.pyfunctorch", "temporarily_clear_interpreter_stack", nullcontext)
without_dispatch_modes: _Context = _find("torch.utils._python_dispatch", "_disable_current_modes", nullcontext)
# Returns how many dispatch modes are active, such as that of `make_fx`. The fallback assumes that one is.
dispatch_mode_count: Callable[[], int] = _find("torch._C", "_len_torch_dispatch_stack", lambda: 1)
_COUNTS_LEVELS = _find("torch.autograd.forward_ad", "_current_level") is not None
_COUNTS_JVPS = _find("torch._functorch.eager_transforms", "JVP_NESTING") is not None


def forward_order() -> int:
    """Return how many nested forward-mode derivatives are being taken. The fallback may count too many.

    Callers need the number because a custom `jvp` is right only for the first derivative.
    """
    if is_compiling() or not (forward_ad._current_level >= 0 if _COUNTS_LEVELS else _has_dual_level()):
        return 0
    return (
        max(1, sys.modules["torch._functorch.eager_transforms"].JVP_NESTING) if _COUNTS_JVPS else 1 + is_transformed()
    )


def _has_dual_level() -> bool:
    """Return whether forward-mode differentiation is active, by trying to start it."""
    with suppress(RuntimeError), forward_ad.dual_level():  # Levels cannot be nested.
        return False
    return True


def unwrapped(tensor: Tensor) -> Tensor:
    """Return the tensor inside the wrappers of `torch.func`. It has one more dimension for each `vmap` over it."""
    if hasattr(torch.func, "debug_unwrap"):
        return torch.func.debug_unwrap(tensor)
    functorch = torch._C._functorch  # Only torch 2.6 comes here.
    while functorch.is_functorch_wrapped_tensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return tensor


# The compiler.

# A decorator that keeps `torch.compile` out of a function.
eagerly: Callable[[_Function], _Function] = _find("torch", "_disable_dynamo", torch.compiler.disable)


def assume_constant_result(function: _Function) -> _Function:
    """Do what `torch.compiler.assume_constant_result` does, but without importing the whole compiler for it."""
    if "torch._dynamo" in sys.modules:
        return torch.compiler.assume_constant_result(function)
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def mark_static_address(tensor: Tensor) -> None:
    """Tell the compiler that the tensor keeps its address, so that a CUDA graph may write to it."""
    if (mark := getattr(sys.modules.get("torch._dynamo"), "mark_static_address", None)) is not None:
        mark(tensor, guard=False)


@assume_constant_result
def _dynamo_exports() -> bool:
    """Return whether the compiler is tracing for `torch.export`, in a torch that has no `is_exporting`."""
    from torch._dynamo.symbolic_convert import InstructionTranslator  # Only torch 2.6 comes here.

    return bool(InstructionTranslator.current_tx().export)


is_exporting: Callable[[], bool] = getattr(torch.compiler, "is_exporting", _dynamo_exports)


def real_tensor_of(fake: Any) -> Tensor | None:
    """Return the real tensor for which `torch.export` has made this fake one, if that can be found."""
    try:
        converter = fake.fake_mode.fake_tensor_converter.meta_converter
        pairs = converter.describer.lookup_tensor.items()
        return next((real for real, key in pairs if converter.tensor_memo.get(key) is fake), None)
    except AttributeError:
        return None


# Modules.

_HAS_CACHE_FLAG = _find("torch.nn.utils.parametrize", "_cache_enabled") is not None


def may_cache_parametrizations() -> bool:
    """Return whether this call may be inside `parametrize.cached()`."""
    return not _HAS_CACHE_FLAG or bool(torch.nn.utils.parametrize._cache_enabled)


_LISTS_HOOKS = hasattr(torch.nn.Module(), "_forward_hooks") and hasattr(torch.nn.Module(), "_forward_pre_hooks")
MISSING += [] if _LISTS_HOOKS else ["torch.nn.Module._forward_hooks"]


def has_forward_hooks(module: torch.nn.Module) -> bool:
    """Return whether calling the module may run hooks of its own."""
    return not _LISTS_HOOKS or bool(module._forward_hooks or module._forward_pre_hooks)


def is_replica(module: torch.nn.Module) -> bool:
    """Return whether `DataParallel` is building this module from pieces of another."""
    return getattr(module, "_is_replica", False)


def flattened_names(parameter: Tensor) -> Sequence[str]:
    """Return the names of the parameters that FSDP1 has joined into this one."""
    return getattr(parameter, "_fqns", ())


# Sharded tensors.


def shard_of(dtensor: Any) -> Tensor:
    """Return the very tensor that holds this rank's shard of a DTensor.

    `to_local` may return a view instead, with a version counter of its own.
    """
    return dtensor._local_tensor if hasattr(dtensor, "_local_tensor") else dtensor.to_local()


def with_shard(template: Any, shard: Tensor) -> Tensor:
    """Return a DTensor that is laid out like `template`, and has `shard` as its local tensor.

    The public way, `from_local`, moves an offloaded shard to the mesh's device.
    """
    if hasattr(template, "_spec"):
        return type(template)(shard, template._spec, requires_grad=False)
    mesh, placements = template.device_mesh, template.placements
    return type(template).from_local(shard, mesh, placements, shape=template.shape, stride=template.stride())


def devices_of(group: Any) -> list[torch.device]:
    """Return the kinds of device that a process group can send from."""
    if hasattr(group, "_device_types"):
        return group._device_types
    return [torch.device(pair.partition(":")[0]) for pair in dist.get_backend_config(group).split(",")]
