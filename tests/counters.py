"""Counts that stand in for a GPU: host syncs, memory and the precision of products."""

import warnings
import weakref

import torch
from torch.profiler import profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Operators that read the device from the host, by torch's documentation and its CUDA kernels. Every checked linalg
# function ends in _linalg_check_errors. In inference mode, where a step runs, operators arrive whole instead.
SYNCING = {
    *("_local_scalar_dense", "item", "equal", "allclose", "is_nonzero", "nonzero", "masked_select", "_unique2"),
    *("_linalg_check_errors", "linalg_inv", "inverse", "linalg_solve", "linalg_cholesky", "linalg_lu_factor"),
    *("_linalg_eigh", "linalg_eigh", "linalg_eigvalsh", "_linalg_svd", "linalg_svd", "linalg_svdvals", "linalg_eig"),
    *("linalg_lstsq", "linalg_matrix_exp", "cholesky_solve", "cholesky_inverse", "coalesce", "_coalesce"),
    "lift_fresh",  # A tensor made from Python data is a blocking copy to the device.
}
LU = ("linalg_inv", "linalg_solve_ex", "linalg_lu", "linalg_slogdet", "linalg_det")
PRODUCTS = ("mm", "addmm", "bmm", "baddbmm", "matmul")
_SOLVES = {"cholesky_ex": (1 / 6, 0), "solve_triangular": (0, 1 / 2), "solve_ex": (1 / 3, 1)}  # Per k³ and k² columns.


def tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def waits_for_cuda(shape):
    """The rule of `lu_factor` in torch's cuda/linalg/BatchLinearAlgebra.cpp."""
    batch, k = shape[:-2].numel(), shape[-1]
    return not (batch == 1 or k <= 16 or (k <= 128 and batch <= 16))


class Syncs(TorchDispatchMode):
    """Counts those operators, a batched LU that waits, and `tolist` and `numpy`, which bypass the dispatcher."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.seen = []
        for name in "tolist", "numpy":
            original = getattr(torch.Tensor, name)
            monkeypatch.setattr(torch.Tensor, name, lambda T, n=name, f=original: self.seen.append(n) or f(T))

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name in SYNCING or (name.lstrip("_").startswith(LU) and waits_for_cuda(args[0].shape)):
            self.seen.append(name)
        return function(*args, **(kwargs or {}))


class PeakMemory(TorchDispatchMode):
    """The most bytes that operators have allocated at one time. It works on meta tensors too."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        output = function(*args, **(kwargs or {}))
        given = {T.untyped_storage()._cdata for T in tensors([args, kwargs]) if not T.is_sparse}
        for storage in (T.untyped_storage() for T in tensors(output) if not T.is_sparse):
            if (key := storage._cdata) not in given and key not in self.live:
                self.live[key] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, key)
        self.peak = max(self.peak, sum(self.live.values()))
        return output


class Flops(TorchDispatchMode):
    """Counts operators, and the multiplications of products, factorisations and solves. Meta tensors will do."""

    def __init__(self):
        super().__init__()
        self.operators = self.multiplications = 0
        self.solves = []  # The names of the factorisations and solves.

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, given = function.overloadpacket.__name__.strip("_").removeprefix("linalg_"), tensors(args)
        self.operators += 1
        if name in PRODUCTS:
            self.multiplications += given[-2].numel() * given[-1].shape[-1]
        elif name in _SOLVES:
            self.solves.append(name)
            k, (own, per_column) = given[0].shape[-1], _SOLVES[name]
            self.multiplications += given[0].numel() * (own * k + per_column * given[-1].shape[-1])
        else:
            assert not function.overloadpacket.__name__.lstrip("_").startswith("linalg") or "norm" in name, name
        return function(*args, **(kwargs or {}))


def tf32_is_allowed():
    if hasattr(torch._C, "_get_fp32_precision_getter"):
        return torch.backends.cuda.matmul.fp32_precision == "tf32"
    return torch.backends.cuda.matmul.allow_tf32


class RoundedProducts(TorchDispatchMode):
    """Rounds the factors of each product to TF32 where that is allowed, and notes the work of the others."""

    def __init__(self):
        super().__init__()
        self.exact, self.rounded, self.dtypes = [], [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name in PRODUCTS:
            *rest, X, K = args
            (self.rounded if tf32_is_allowed() else self.exact).append(X.numel() * K.shape[-1])
            if tf32_is_allowed() and X.dtype is torch.float32:
                args = *rest, *[((T.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(T.dtype) for T in (X, K)]
        elif name == "linalg_matrix_exp":
            (self.rounded if tf32_is_allowed() else self.exact).append(0)
        output = function(*args, **(kwargs or {}))
        self.dtypes.add(getattr(output, "dtype", None))
        return output


_FREE = {"detach", "view_as_real", "view_as_complex", "resolve_conj", "clone", "copy_", "empty_strided"}


def work(function):
    """The operators that it runs, but for copies. The profiler also sees work that is kept out of the pass."""
    with warnings.catch_warnings(action="ignore"), profile(activities=[torch.profiler.ProfilerActivity.CPU]) as run:
        function()
    return {event.name[6:] for event in run.events() if event.name.startswith("aten::")} - _FREE
