"""Device arrays: NumPy arrays that refuse to mix with the host's, or with another device's."""

import threading
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np


class OutOfMemoryError(MemoryError):
    pass


@dataclass
class Gpu:
    """The counters, and the knobs that a test may turn."""

    uploads: list = field(default_factory=list)  # bytes of each transfer
    downloads: list = field(default_factory=list)
    syncs: int = 0
    launches: list = field(default_factory=list)
    free: int = 8 << 30
    largest_allocation: float = np.inf
    edit_source: object = None  # changes the kernels' text before it is compiled
    managed: bool = False
    sanitizer: str = ""

    def reset(self):
        self.__init__()


gpu = Gpu()
#: Each dotted name that was used, with the keywords that it was given.
used = {}
local = threading.local()


def record(name, keywords=()):
    used.setdefault(name, set()).update(keywords)


class Recorded:
    """Notes the public attributes that are read."""

    def __getattribute__(self, name):
        value = object.__getattribute__(self, name)
        if not name.startswith("_"):
            record(f"{self._real_name}.{name}")
        return value


class Device(Recorded):
    _real_name = "cupy.cuda.Device"
    __hash__ = None

    def __init__(self, device=None):
        self.id = current() if device is None else getattr(device, "id", device)

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __enter__(self):
        local.devices = [*getattr(local, "devices", [0]), self.id]
        return self

    def __exit__(self, *_):
        local.devices = local.devices[:-1]

    @property
    def mem_info(self):
        return gpu.free, 16 << 30

    def synchronize(self):
        gpu.syncs += 1


def current():
    return getattr(local, "devices", [0])[-1]


def unwrap(value, index=False):
    """The NumPy operands of a call. CuPy takes a host array only as an index, and uploads it."""
    if isinstance(value, ndarray):
        if value._device != current():
            raise ValueError(f"The array is on device {value._device}, not on the current one.")
        gpu.syncs += index and value._values.dtype == bool
        return value._values
    if isinstance(value, np.ndarray):
        if not index:
            raise TypeError("Unsupported type <class 'numpy.ndarray'>")
        gpu.uploads.append(value.nbytes)
    if isinstance(value, list | tuple):
        return type(value)(unwrap(item, index) for item in value)
    return value


def wrap(value):
    """Results stay on the device, even scalars."""
    if isinstance(value, np.ndarray | np.generic):
        if value.base is None and value.nbytes > gpu.largest_allocation:
            raise OutOfMemoryError(f"Out of memory allocating {value.nbytes:,} bytes")
        return ndarray(np.asarray(value), current())
    return tuple(map(wrap, value)) if isinstance(value, list | tuple) else value


def on_device(function, name, syncs=False):
    """A NumPy function as CuPy offers it. A GPU raises no floating-point warnings."""

    def call(*args, **kwargs):
        record(name, kwargs)
        gpu.syncs += syncs
        with np.errstate(all="ignore"):
            return wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in kwargs.items()}))

    return call


class ndarray(Recorded):
    _real_name = "cupy.ndarray"
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, values, device):
        self._values, self._device = values, device

    device = property(lambda self: Device(self._device))
    T = property(lambda self: ndarray(self._values.T, self._device))
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))

    def set(self, values):
        gpu.uploads.append(values.nbytes)
        unwrap(self)[...] = values

    def get(self):
        gpu.syncs += 1
        gpu.downloads.append(self._values.nbytes)
        return self._values.copy()

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __dlpack__(self, **_):
        raise BufferError("The array is not on the host.")

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        index = unwrap(index, index=True)
        return wrap(self._values[index] if isinstance(index, int | slice) else unwrap(self)[index])

    def __setitem__(self, index, value):
        unwrap(self)[unwrap(index, index=True)] = unwrap(value)


def _defers(name):
    """CuPy leaves an operator to an operand of higher priority, and otherwise refuses it."""
    method = on_device(getattr(np.ndarray, name), f"cupy.ndarray.{name}")

    def call(self, *others):
        if any(getattr(other, "__array_priority__", 0) > 100 for other in others):
            return NotImplemented
        return method(self, *others)

    return call


def _download(name):
    return lambda self: getattr(self.get(), name)()


for _name in ("shape", "dtype", "ndim", "size", "nbytes", "itemsize", "flags"):
    setattr(ndarray, _name, property(lambda self, name=_name: getattr(self._values, name)))
for _name in ("__bool__", "__float__", "__int__", "item", "tolist"):
    setattr(ndarray, _name, _download(_name))
_BINARY = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor")
_OPERATORS = [side + name for name in _BINARY for side in ("", "r", "i")]
_OPERATORS += ["lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"]
_METHODS = ["astype", "copy", "reshape", "ravel", "sum", "max", "min", "any", "all", "argmin"]
_METHODS += ["swapaxes", "view"]
for _name in [f"__{name}__" for name in _OPERATORS] + _METHODS:
    setattr(
        ndarray,
        _name,
        _defers(_name)
        if _name == "__matmul__"
        else on_device(getattr(np.ndarray, _name), f"cupy.ndarray.{_name}"),
    )
