"""`fspd-xp doctor` finds each kind of fault in a GPU's software."""

import json

import pytest

from fspd_xp._backend import cuda_routines
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._backend.kernels.trials import TRIALS
from fspd_xp.cli import main
from tests.support import ROOT

pytestmark = pytest.mark.slow


def report(capsys, status):
    assert main(["doctor", "-p", "24", "--json"]) == status
    return json.loads(capsys.readouterr().out)


def failures(capsys):
    return {check["name"] for check in report(capsys, 1)["checks"] if check["faults"]}


def test_the_report_has_the_machine_and_every_check(on_cupy, capsys):
    found = report(capsys, 0)
    names = {check["name"] for check in found["checks"]}
    assert names > {
        "soft, sparse",
        "soft, float32",
        "soft, with missing values",
        *cuda_routines.ROUTINES,
    }
    assert names > {f"kernel {name}" for name in TRIALS}
    assert found["ok"] and found["gpu"]["total_bytes"] > 0 and found["versions"]["numpy"]
    assert set(found["checks"][0]["seconds"]) == {"numpy", "cupy"}


def test_a_wrong_answer(double, monkeypatch, capsys):
    backend = type(cuda_backend())
    honest = backend.upload
    monkeypatch.setattr(backend, "upload", lambda self, x: honest(self, x * 1.001))
    assert main(["doctor", "-p", "24"]) == 1
    assert "MISMATCH: cupy differs from NumPy" in capsys.readouterr().out


def test_a_faulty_kernel_though_the_generic_path_covers_for_it(double, capsys):
    double.edit_source = lambda text: text.replace("test[entry], adaptive", "0, adaptive")
    assert failures(capsys) == {"kernel bin_entries"}


def test_a_sparse_routine_that_drops_negative_entries(double, monkeypatch, capsys):
    from tests.cupy_double.sparse import csr_array

    honest = csr_array._plus

    def lossy(self, sign, other):
        total = honest(self, sign, other)
        total._matrix.data[total._matrix.data < 0] = 0
        return total

    monkeypatch.setattr(csr_array, "_plus", lossy)
    assert failures(capsys) > {"soft, sparse", "cuSPARSE csrgeam2"}


@pytest.mark.parametrize("name", cuda_routines.ROUTINES)
def test_the_docs_list_each_routine(name):
    page = (ROOT / "docs/gpu.md").read_text("utf-8")
    assert all(word in page for word in name.replace(",", "").split())
