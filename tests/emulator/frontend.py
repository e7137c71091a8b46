"""The Python side of the emulated device: the parts of `torch.cuda` and `torch.mps` that a CPU build leaves out."""

import contextlib
import ctypes
from types import SimpleNamespace

import torch
import torch.distributed as dist

from . import kind, native

_library = torch.library.Library("aten", "IMPL")
_init_process_group, _resize_storage = dist.init_process_group, torch.UntypedStorage.resize_


def install():
    module = getattr(torch, kind)
    for name, value in (_common() | (_cuda_only() if kind == "cuda" else {})).items():
        setattr(module, name, value if isinstance(value, type) else _distinct(value))
    if kind == "cuda":
        module.random.get_rng_state, module.random.set_rng_state = module.get_rng_state, module.set_rng_state
        torch._C._cuda_getDevice = lambda: 0
    else:
        torch.backends.mps.is_available, torch.backends.mps.is_macos_or_newer = _returning(True), _returning(True)
    _library.impl("record_stream", _returning(None), kind.upper())
    torch.UntypedStorage.__new__, torch.UntypedStorage.resize_ = new_storage, resize_storage
    dist.init_process_group = init_process_group


def _returning(value):
    return lambda *_, **__: value


def _distinct(function):
    """The compiler tells torch's functions apart by their identity."""
    return lambda *arguments, **keywords: function(*arguments, **keywords)


def _common():
    return {
        **dict.fromkeys(["synchronize", "empty_cache"], _returning(None)),
        "is_available": _returning(True),
        "device_count": _returning(1),
        "manual_seed": manual_seed,
        "get_rng_state": get_rng_state,
        "set_rng_state": set_rng_state,
    }


def _cuda_only():
    card = SimpleNamespace(name="emulated", major=8, minor=0, total_memory=2**34, multi_processor_count=1)
    return {
        **dict.fromkeys(["_lazy_init", "init", "set_device"], _returning(None)),
        **dict.fromkeys(["is_initialized", "is_bf16_supported"], _returning(True)),
        **dict.fromkeys(["current_device", "_exchange_device", "_maybe_exchange_device"], _returning(0)),
        "get_device_properties": _returning(card),
        "get_device_capability": _returning((card.major, card.minor)),
        "get_device_name": _returning(card.name),
        "manual_seed_all": manual_seed,
        "set_sync_debug_mode": lambda mode: native.forbid_syncs(mode == "error"),
        "is_current_stream_capturing": native.is_capturing,
        "current_stream": lambda *_: Stream(),
        "stream": lambda _: contextlib.nullcontext(),
        "graph": capture,
        **{own.__name__: own for own in (CUDAGraph, Stream, Event)},
    }


def manual_seed(seed):
    native.set_seed(ctypes.c_uint64(seed % 2**64))


def get_rng_state(device=None):
    state = torch.empty_like(torch.get_rng_state())
    native.get_random_state(ctypes.c_void_p(state._cdata))
    return state


def set_rng_state(state, device=None):
    native.set_random_state(ctypes.c_void_p(state._cdata))


class Stream:
    def __new__(cls, *_, **__):
        return torch.Stream("cuda")


class Event:
    def __new__(cls, *_, **__):
        return torch.Event("cuda")


class CUDAGraph:
    def replay(self):
        native.replay(self.number)


@contextlib.contextmanager
def capture(graph, **_):
    graph.number = native.begin_capture()
    try:
        yield
    finally:
        native.end_capture()


def new_storage(cls, *size, device=None, **options):
    if device is None or torch.device(device).type != kind:
        return torch._C.StorageBase.__new__(cls, *size, **options, **{} if device is None else {"device": device})
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        return torch.empty(size or 0, dtype=torch.uint8, device=device).untyped_storage()


def resize_storage(storage, size):
    if storage.device.type != kind:
        return _resize_storage(storage, size)
    native.resize_storage(ctypes.c_void_p(storage._cdata), ctypes.c_size_t(size))
    return storage


def init_process_group(backend=None, *arguments, **options):
    """torch's fake backend stands in for NCCL, with one rank."""
    if backend != "nccl":
        return _init_process_group(backend, *arguments, **options)
    from torch.testing._internal.distributed.fake_pg import FakeStore

    return _init_process_group("fake", rank=0, world_size=1, store=FakeStore())
