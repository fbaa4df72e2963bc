"""The cache of compiled code, tried on copies of the back ends with two small functions added."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from gpytorch_vecchia.backends import cache

HELPER = "from .jit import inlined\n@inlined\ndef factor(): return {}\n"
PROBE = "from .helper import factor\nfrom .jit import compiled\n@compiled\ndef scale(x): return factor() * x\n"
SCRIPT = """
import sys, types
sys.modules["torch"] = types.ModuleType("torch")  # Slow to import, and not used here.
import numba
before = numba.config.CACHE_DIR
from backends.probe import scale
print(scale({}), "loaded" if scale.stats.cache_hits else "compiled")
assert numba.config.CACHE_DIR == before
"""


def install(folder):
    package = folder / "backends"
    package.mkdir(parents=True)
    for name in ("cache.py", "jit.py"):
        shutil.copyfile(Path(cache.__file__).with_name(name), package / name)
    for name, text in {"__init__.py": "", "helper.py": HELPER.format(2), "probe.py": PROBE}.items():
        (package / name).write_text(text)
    return folder


def start(folder, argument=4, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment.update({name: str(value) for name, value in variables.items()})
    command = [sys.executable, "-B", "-c", SCRIPT.format(argument)]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def output(process):
    text, _ = process.communicate(timeout=300)
    assert process.returncode == 0
    return text.strip()


@pytest.mark.slow
def test_the_same_source_compiles_once_wherever_it_lies_until_a_helper_changes(tmp_path):
    first, second, folder = install(tmp_path / "wheel"), install(tmp_path / "checkout"), tmp_path / "cache"
    assert output(start(first, NUMBA_CACHE_DIR=folder)) == "8 compiled"
    shutil.rmtree(first)
    assert output(start(second, NUMBA_CACHE_DIR=folder)) == "8 loaded"
    (entry,) = folder.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert output(start(second, NUMBA_CACHE_DIR=folder)) == "8 compiled"
    (second / "backends" / "helper.py").write_text(HELPER.format(3))
    assert output(start(second, NUMBA_CACHE_DIR=folder)) == "12 compiled"


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache folder with XDG_CACHE_HOME")
@pytest.mark.parametrize("writable", [True, False])
@pytest.mark.slow
def test_nothing_lands_in_the_package_folder(writable, tmp_path):
    site, home = install(tmp_path / "site"), tmp_path / "home"
    if not writable:
        home.touch()  # Not even root can make a folder inside a file.
    before = set(site.rglob("*"))
    assert output(start(site, XDG_CACHE_HOME=home)) == "8 compiled"
    assert set(site.rglob("*")) == before
    assert len(list(tmp_path.glob("home/gpytorch_vecchia/*/*.nbc"))) == writable


@pytest.mark.slow
def test_processes_can_fill_the_cache_at_once(tmp_path):
    site, arguments = install(tmp_path / "site"), (4, 4, 0.25)
    for _ in range(2):
        processes = [start(site, argument, NUMBA_CACHE_DIR=tmp_path / "cache") for argument in arguments]
        values, sources = zip(*[output(process).split() for process in processes], strict=True)
        assert values == ("8", "8", "0.5")
    assert set(sources) == {"loaded"}


def test_the_digest_covers_subfolders(tmp_path):
    (tmp_path / "search").mkdir()
    before = cache.source_digest(tmp_path)
    (tmp_path / "search" / "tree.py").write_text("LEAF = 8")
    assert cache.source_digest(tmp_path) != before
