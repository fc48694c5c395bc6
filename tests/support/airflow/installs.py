"""Older Airflows, each in an environment of its own under .cache/."""

import re
import subprocess
import sys
from pathlib import Path

from uv import find_uv_bin

ROOT = Path(__file__).parents[3]
# Like Airflow's constraint files, a date fixes every package at what was current for the release.
RELEASES = {
    "2.10": ("2.10.5", "2025-02-15"),
    "2.11": ("2.11.2", "2026-03-20"),
    "3.0": ("3.0.6", "2025-09-05"),
    "3.1": ("3.1.8", "2026-03-20"),
    "3.2": ("3.2.2", "2026-06-10"),
}


def has_plugin(version):
    return tuple(map(int, version.split("."))) >= (3, 1)


def airflow_programs(version):
    """The folder of that version's `airflow`. Any version not listed is the one in use."""
    if version not in RELEASES:
        return Path(sys.executable).parent
    release, date = RELEASES[version]
    python = _environment(f"airflow-{release}")
    if not python.with_name("airflow").exists():
        _pip(python, "install", "--exclude-newer", date, f"apache-airflow=={release}")
    if has_plugin(version):
        _install_privconv(python)
    return python.parent


def lone_privconv():
    """`privconv` in an environment without Airflow."""
    python = _environment("privconv")
    _install_privconv(python)
    return python.with_name("privconv")


def _install_privconv(python):
    """From a wheel. It fails if any package that is already there would have to change."""
    pins = _pins((ROOT / "constraints.txt").read_text()) | _pins(_pip(python, "freeze"))
    constraints = python.parents[1] / "constraints.txt"
    constraints.write_text("".join(f"{name}=={version}\n" for name, version in pins.items()))
    extra = "[airflow]" if python.with_name("airflow").exists() else ""
    options = ["--constraint", constraints, "--reinstall-package", "privconv"]
    _pip(python, "install", *options, f"{ROOT}{extra}")


def _pins(text):
    return dict(re.findall(r"^([\w.-]+)==(\S+)", text, re.MULTILINE))


def _environment(name):
    folder = ROOT / ".cache" / name
    _uv("venv", "--allow-existing", "--python", sys.executable, folder)
    return folder / "bin" / "python"


def _pip(python, verb, *arguments):
    return _uv("pip", verb, "--python", python, *arguments)


def _uv(*arguments):
    done = subprocess.run([find_uv_bin(), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout
