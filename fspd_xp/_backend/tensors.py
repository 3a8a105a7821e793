"""Arrays that cannot be worked on as they are, and the way back for what is made from them.

On a GPU where CuPy works, a tensor or a JAX array goes through CuPy, which has our kernels. DLPack
shares the memory both ways, and orders the two libraries' streams. Without CuPy, a dense tensor on
a device with float64 stays where it is. The rest goes by the host, as does every other JAX array,
for which each step would be compiled anew.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from fspd_xp._backend.array import Array
from fspd_xp._backend.host import HOST

_DLPACK_CUDA = 2


def _is(library: str, kind: str, value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))


def is_tensor(value: Any) -> bool:
    """Whether this is a tensor of PyTorch or an array of JAX."""
    return _is("torch", "Tensor", value) or _is("jax", "Array", value)


def _on_cupy(array: Any) -> Array | None:
    """View a tensor's memory as a CuPy array. None unless it is on a GPU where CuPy works."""
    from fspd_xp._backend.cuda import cuda_backend, gpu_works

    kind, number = array.__dlpack_device__()
    if kind != _DLPACK_CUDA or not gpu_works():
        return None
    backend = cuda_backend(number)
    with backend.scope():  # the stream that must wait is that of the array's own device
        return backend.cupy.from_dlpack(array)


def _from_torch(tensor: Any, sparse: bool) -> Any:
    torch = sys.modules["torch"]
    tensor = tensor.detach()
    if tensor.is_floating_point() and tensor.dtype.itemsize < 4:
        tensor = tensor.float()
    if tensor.layout != torch.strided and (tensor.ndim != 2 or tensor.dense_dim()):
        tensor = tensor.to_dense()
    if tensor.layout == torch.strided:
        if tensor.is_cuda and (shared := _on_cupy(tensor)) is not None:
            return shared
        return tensor.cpu().numpy() if sparse or tensor.device.type == "mps" else tensor
    entries = tensor.to_sparse_coo().coalesce().cpu()
    parts = entries.values().numpy(), tuple(entries.indices().numpy())
    matrix = HOST.sparse.csr_array(parts, shape=tuple(entries.shape))
    from fspd_xp._backend.cuda import cuda_backend, gpu_works

    if tensor.is_cuda and gpu_works():
        return cuda_backend(tensor.device.index).upload(matrix)
    return matrix


def _from_jax(array: Any) -> Any:
    jax = sys.modules["jax"]
    if isinstance(array, jax.core.Tracer):
        raise TypeError("JAX cannot trace fspd_xp. Call it outside jit, grad and vmap.")
    floating = jax.numpy.issubdtype(array.dtype, jax.numpy.floating)
    if not jax.numpy.iscomplexobj(array) and (not floating or array.dtype.itemsize < 4):
        # Without 64-bit mode that is float32, so the floor is proven in the dtype that comes back.
        array = array.astype("float32" if floating else float)
    on_one_gpu = [device.platform for device in array.devices()] == ["gpu"]
    shared = _on_cupy(array) if on_one_gpu else None
    return np.asarray(array) if shared is None else shared


def from_tensor(value: Any, sparse: bool = False) -> Any:
    """Turn a tensor into an array of a backend, and pass anything else through.

    With `sparse`, a sparse tensor stays sparse.
    """
    if _is("torch", "Tensor", value):
        return _from_torch(value, sparse)
    return _from_jax(value) if _is("jax", "Array", value) else value


def _to_torch(array: Any, like: Any) -> Any:
    torch = sys.modules["torch"]
    if is_cupy_array(array):
        with array.device:
            return torch.from_dlpack(array).to(like.device)
    if not hasattr(array, "nnz"):
        narrow = like.device.type == "mps" and array.dtype == np.float64
        return torch.as_tensor(array.astype(np.float32) if narrow else array, device=like.device)
    parts = (_to_torch(part, like) for part in (array.indptr, array.indices, array.data))
    starts, columns, values = parts
    with warnings.catch_warnings(action="ignore"):  # that CSR is in beta
        matrix = torch.sparse_csr_tensor(starts.long(), columns.long(), values, array.shape)
        same = like.layout in (torch.sparse_coo, torch.sparse_csc)
        return matrix.to_sparse(layout=like.layout) if same else matrix


def to_tensor_like(array: Any, like: Any) -> Any:
    """An array of NumPy or CuPy in the library and on the device of the tensor `like`."""
    if is_tensor(array) or not is_tensor(like):
        return array
    if _is("torch", "Tensor", like):
        return _to_torch(array, like)
    if hasattr(array, "nnz"):  # JAX's own sparse arrays are experimental
        return array
    jax = sys.modules["jax"]
    array = array if isinstance(array, np.ndarray) else jax.numpy.from_dlpack(array)
    return jax.device_put(array, min(like.devices(), key=lambda device: device.id))


def with_gradient(answer: Any, operand: Any, adjoint: Callable[[Any], Any]) -> Any:
    """Link an answer to the tensor that it was made from, if PyTorch is to differentiate that.

    `adjoint` takes the gradient of the answer, and gives that of the operand. If it is built from
    linked operations, higher derivatives follow too.
    """
    if not (_is("torch", "Tensor", operand) and operand.requires_grad):
        return answer
    torch = sys.modules["torch"]

    class ThroughFixedMatrix(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(context: object, _: object) -> Any:
            return to_tensor_like(answer, operand).clone()  # a view could not be changed in place

        @staticmethod
        def backward(context: object, gradient: Any) -> Any:
            return to_tensor_like(adjoint(gradient), operand).to(operand)

    return ThroughFixedMatrix.apply(operand)
