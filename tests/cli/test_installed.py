"""The built wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

CHECKOUT = Path(__file__).parents[2]


def test_the_wheel_alone_runs_the_demo_and_its_stream(tmp_path):
    (wheel,) = WheelBuilder(str(CHECKOUT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")

    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert python("-c", "import privconv_plugin as p; print(p.__file__)").startswith(str(tmp_path))
    page = tmp_path / python("-m", "privconv_plugin", "demo").splitlines()[-1]
    assert page.stat().st_size > 0
    config, ledger = (
        page.with_name("ad_clicks.yaml"),
        f"sqlite:///{page.with_name('ledger.sqlite')}",
    )
    assert "no window is due" in python("-m", "privconv_plugin", "run", config, "--ledger", ledger)
