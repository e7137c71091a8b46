"""Dtypes: the precision that the geometry works in, and the real dtype of its scalars."""

import torch
from torch import Tensor

_REAL = {torch.complex32: torch.float16, torch.complex64: torch.float32, torch.complex128: torch.float64}
_WORKING = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of norms, costs and step sizes for data of `dtype`."""
    return _REAL.get(dtype, dtype)


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that the geometry uses for data of `dtype`: single precision or better."""
    return dtype if dtype in _WORKING else torch.complex64 if dtype.is_complex else torch.float32


def double_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.complex128 if dtype.is_complex else torch.float64


def complex_if(needed: bool, dtype: torch.dtype) -> torch.dtype:
    """`dtype`, or the complex dtype of its precision."""
    return torch.promote_types(dtype, torch.complex64) if needed else dtype


def epsilon(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def widened(tensor: Tensor) -> Tensor:
    """The tensor in its working dtype."""
    return tensor if tensor.dtype in _WORKING else tensor.to(working_dtype(tensor.dtype))


def doubled(tensor: Tensor) -> Tensor:
    """The tensor in double precision. Unlike `.double()`, it keeps an imaginary part."""
    return tensor.to(double_dtype(tensor.dtype))


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as pairs of reals, whose dot product is the real part of the complex one."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
