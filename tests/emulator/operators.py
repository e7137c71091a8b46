"""Which operators the emulated device has. torch's own list of kernels decides."""

import re
import warnings
from enum import IntFlag

from . import TORCH, kind, native

# On CUDA these read a result on the host, or call a library that does.
WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive", "_coalesce", "_to_sparse", "_to_sparse_csr"),
    *("_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "linalg_matrix_exp"),
}


class Trait(IntFlag):
    """What is special about an operator. device.cpp has the same values."""

    WAITS, TAKES_HOST_INDICES, CROSSES_DEVICES, ONLY_VIEWS, IGNORES_STRIDES = 1, 2, 4, 8, 16


def serve():
    """Give the device every operator that has a kernel for the real one, and that the CPU can run in its place."""
    for operator, (keys, traits) in _declared().items():
        name, _, overload = operator.partition(".")
        is_composite = any(key.startswith("CompositeExplicit") for key in keys)
        for layout in "", "Sparse", "SparseCsr":
            key = layout + kind.upper()
            if (key in keys and (f"{layout}CPU" in keys or is_composite)) or (operator, layout) == ("copy_", ""):
                with warnings.catch_warnings(action="ignore"):
                    native.serve_operator(name.encode(), overload.encode(), key.encode(), int(traits))


def _declared():
    """The dispatch keys and traits of each operator. A YAML parser would take seconds."""
    text = (TORCH.parent / "torchgen/packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.partition("(")[0]: entry for entry in re.sub(r"#.*", "", text).split("\n- func: ")[1:]}

    def keys_of(entry):
        keys = {key for line in re.findall(r"^    ([A-Z][\w, ]*): \S", entry, re.MULTILINE) for key in line.split(", ")}
        if "ufunc_inner_loop" in entry:
            keys |= {"CPU", "CUDA"}
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            keys |= keys_of(entries[delegate[1]]) & {"CPU", "CUDA", "MPS"}
        return keys

    return {
        operator: (keys_of(entry), _traits(operator.partition(".")[0], entry)) for operator, entry in entries.items()
    }


def _traits(name, entry):
    has = {
        Trait.WAITS: name in WAITING,
        Trait.TAKES_HOST_INDICES: name in ("index", "_index_put_impl_"),
        Trait.CROSSES_DEVICES: name in ("copy_", "_foreach_copy_", "copy_sparse_to_sparse_"),
        Trait.ONLY_VIEWS: "-> Tensor(a)" in entry or name.startswith(("resize", "set_")),
        Trait.IGNORES_STRIDES: entry.startswith("split_with_sizes_copy.out") and kind == "cuda",
    }
    return sum(trait for trait, is_true in has.items() if is_true)
