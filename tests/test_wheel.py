"""The package as users install it."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

from support.tools import ROOT

FOLDERS = {"testbed": "tbmimo"} | {
    name: f"tbmimo/{name}" for name in ("model", "dsp", "hw", "calibration", "recordings")
}


def test_the_wheel_holds_every_file_and_runs_the_demo_on_its_own(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    expected = {
        f"{package}/{path.relative_to(source / name).as_posix()}"
        for name, package in FOLDERS.items()
        for path in (source / name).rglob("*")
        if path.is_file()
    }
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("tbmimo/")} == expected
        wheel.extractall(installed)
    shutil.rmtree(source)

    # -S keeps the checkout's editable install out of reach.
    path = os.pathsep.join([str(installed), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    demo = [sys.executable, "-S", "-m", "tbmimo", "demo"]
    subprocess.run(demo, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, check=True, capture_output=True)
    assert (tmp_path / "tbmimo-demo.png").exists()
