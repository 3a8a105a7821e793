"""Run as a script, beside the real CuPy: print the names and keywords on stdin that it lacks."""

import ast
import functools
import inspect
import json
import re
import sys
from pathlib import Path

import cupy
import cupyx.scipy.sparse


def accepts(name, keywords):
    if name == "cupyx.scipy.linalg.solve_triangular":  # importing it needs cuBLAS
        source = Path(cupyx.__file__).parent / "scipy/linalg/_solve_triangular.py"
        nodes = ast.walk(ast.parse(source.read_text()))
        function = next(n for n in nodes if getattr(n, "name", "") == "solve_triangular")
        return set(keywords) <= {argument.arg for argument in function.args.args}
    root, *path = name.split(".")
    if name.startswith("cupyx.scipy.sparse.") and not keywords and len(path) == 4:
        owner = functools.reduce(getattr, path[:-1], cupyx)
        sources = [inspect.getsource(c) for c in owner.__mro__ if c.__module__.startswith("cupyx")]
        if any(re.search(rf"self\.{path[-1]} = ", source) for source in sources):
            return True  # an attribute of instances, which need a device
    if name == "cupy.cuda.Device.id":
        return cupy.cuda.Device(0).id == 0
    try:
        found = functools.reduce(getattr, path, sys.modules[root])
    except AttributeError:
        return False
    try:
        known = set(inspect.signature(found).parameters)
    except (TypeError, ValueError):
        known = {"kwargs"}
    if "kwargs" in known or isinstance(found, cupy.ufunc):  # compiled: only the docs can tell
        docs = type(found).__call__.__doc__ if isinstance(found, cupy.ufunc) else found.__doc__
        known |= set(re.findall(r"\w+", docs or ""))
    return set(keywords) <= known


if __name__ == "__main__":
    print(
        json.dumps([name for name, keys in json.load(sys.stdin).items() if not accepts(name, keys)])
    )
