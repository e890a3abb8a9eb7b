import os
import subprocess
import sys

import pytest

from pyomo_simpsa.compiled import cache


def test_kernels_are_cached_elsewhere_when_the_package_is_read_only(tmp_path, monkeypatch):
    (tmp_path / "package").write_text("a file, so that no folder can be made inside it, even by root")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "package")
    monkeypatch.setattr(cache, "user_cache_dir", lambda name: tmp_path / "home" / name)
    assert cache._cache_root.__wrapped__() == tmp_path / "home" / "pyomo-simpsa"
    monkeypatch.setattr(cache, "user_cache_dir", lambda name: tmp_path / "package" / name)
    assert cache._cache_root.__wrapped__() is None


def test_the_kernel_cache_notices_every_imported_module(tmp_path, monkeypatch):
    package = tmp_path / "pyomo_simpsa"
    (package / "part").mkdir(parents=True)
    (package / "user.py").write_text(
        "from pyomo_simpsa.part import a, b\nfrom pyomo_simpsa.part import (\n    c,\n    d,\n)\n"
    )
    monkeypatch.setattr(cache, "_PACKAGE", package)
    prints = set()
    for name in "abcd":
        (package / "part" / f"{name}.py").write_text("")
        cache._fingerprint.cache_clear()
        prints.add(cache._fingerprint("pyomo_simpsa.user"))
    cache._fingerprint.cache_clear()
    assert len(prints) == 4


def test_a_kernel_from_the_cache_can_be_linked_into_a_new_one():
    code = """
import numba, numpy as np
from pyomo_simpsa.presolve.bounds import restrict_regions
from pyomo_simpsa.tape import ops
box = np.array([(1, 2, 0, 9, False, False)], ops.VARIABLE)
restrict_regions(box.copy())
numba.njit(lambda box: restrict_regions(box))(box)
print(sum(restrict_regions.stats.cache_hits.values()), box["low"][0], box["high"][0])
"""
    subprocess.check_output([sys.executable, "-c", code])
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"1", b"1.0", b"2.0"]


def test_a_small_solve_imports_no_sparse_matrices():
    code = (
        "import sys, pyomo.environ as pyo; from examples import alkylation;"
        "pyo.SolverFactory('msimpsa').solve(alkylation.build()); print('scipy.sparse' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"False"


PROPAGATE = """
import numpy as np
from pyomo_simpsa.presolve.bounds import restrict_regions
from pyomo_simpsa.presolve.regions import grow_regions
from pyomo_simpsa.tape import ops
box = np.array([(1, 2, 0, 9, False, False)], ops.VARIABLE)
restrict_regions(box)
assert (box["high"][0], grow_regions(box, np.ones(1))) == (2, False)
print(sum(restrict_regions.stats.cache_hits.values()))
"""


def cache_hits(folder, preamble=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTHONDONTWRITEBYTECODE": "1"}
    return int(subprocess.check_output([sys.executable, "-c", preamble + PROPAGATE], env=environment))


def test_a_damaged_cache_costs_only_time(tmp_path):
    assert cache_hits(tmp_path) == 0
    files = list(tmp_path.rglob("*.nbi"))
    assert max(len(str(file.relative_to(tmp_path))) for file in files) < 40
    for file, damage in zip(
        files, [lambda text: b"", lambda text: text[:-900] + bytes(800) + text[-100:]], strict=True
    ):
        file.write_bytes(damage(file.read_bytes()))
    assert [cache_hits(tmp_path), cache_hits(tmp_path)] == [0, 1]


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_only_time(tmp_path):
    assert cache_hits(tmp_path, "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))") == 0
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == []
