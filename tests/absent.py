"""A pytest plugin: a missing optional package skips only the tests that use it.

Test modules import pandas, scikit-learn and the like at the top. On a machine with nothing but
the package, CuPy and pytest, each such import gives a stand-in, so that the module is collected
whole. A test that touches the stand-in is skipped. In CI nothing may be missing, and nothing is
stood in for.
"""

import builtins
import os
from types import SimpleNamespace

import pytest

OPTIONAL = {
    *("anndata", "array_api_strict", "bed_reader", "cvxpy", "dask", "distributed", "h5py"),
    *("hypothesis", "matplotlib", "netCDF4", "pandas", "polars", "rdata", "sklearn", "statsmodels"),
}
_plain_import = builtins.__import__
_stood_in = []


class Absent:
    """Whatever comes from a missing package. It is inert until the tests start to run."""

    tests_are_running = False

    def __init__(self, package):
        self._package = package

    def _use(self, *args, **options):
        if Absent.tests_are_running:
            pytest.skip(f"needs {self._package}")
        return self

    def __getattr__(self, name):
        if name.startswith(("_", "pytest")) and not Absent.tests_are_running:
            raise AttributeError(name)  # pytest asks each global whether it is a test or a fixture
        return self._use()

    def __mro_entries__(self, bases):
        return ()

    def __iter__(self):
        self._use()
        return iter(())

    __call__ = __getitem__ = __or__ = __ror__ = _use


def missing_package(error):
    """The optional package whose absence caused an error, if one did."""
    while error is not None:
        package = (getattr(error, "name", None) or "").partition(".")[0]
        if isinstance(error, ModuleNotFoundError) and package in OPTIONAL:
            return package
        error = error.__cause__ or error.__context__
    return None


def _forgiving_import(name, scope=None, local=None, fromlist=(), level=0):
    try:
        return _plain_import(name, scope, local, fromlist, level)
    except ImportError as error:
        importer = (scope or {}).get("__name__", "")
        package = missing_package(error)
        if not (package and importer.startswith(("tests.", "bench."))):
            raise
    _stood_in.append(package)
    if len(fromlist or ()) < 2:
        return Absent(package)
    # Of `from fspd_xp import plot, simulate`, only the first is missing.
    found = {each: _forgiving_import(name, scope, local, [each], level) for each in fromlist}
    return SimpleNamespace(**{each: getattr(module, each) for each, module in found.items()})


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """Skip a module that computes with a stand-in as it loads. It must hold no CuPy test."""
    _stood_in.clear()
    report = yield
    if report.failed and _stood_in:
        report.outcome = "skipped"
        report.longrepr = (str(collector.path), 0, f"needs {_stood_in[0]}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    if not os.environ.get("CI"):
        builtins.__import__ = _forgiving_import
    try:
        return (yield)
    finally:
        builtins.__import__ = _plain_import
        Absent.tests_are_running = True


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip also where the package itself, or a test's body, imports what is missing."""
    try:
        return (yield)
    except ImportError as error:
        if not os.environ.get("CI") and (package := missing_package(error)):
            pytest.skip(f"needs {package}")
        raise
