"""Builds the Debian package from the pinned wheels. It needs no root, and compiles nothing for the machine.

The package holds a virtual environment in /opt/coopgrid, on the system's Python.
"""

import email
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from string import Template

import click
import wheels
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).resolve().parents[1]
MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
PREFIX = Path("opt/coopgrid")
MOST_BYTES = 300_000_000
_LEFT_OUT = {"scipy"}
"""Clarabel asks for it, but only for kinds of problem that we never pose. It would add over 100 MB."""
_COMMAND = f"#!/{PREFIX}/bin/python -I\nfrom controller.cli.main import main\n\nmain()\n"


def needed(own: Path, others: list[Path], there: dict[str, str]) -> list[Path]:
    """The wheels that `own` requires on that machine. The pins also hold what only builds it."""
    by_name = {canonicalize_name(wheel.name.partition("-")[0]): wheel for wheel in others}
    seen: set[tuple[Path, str]] = set()
    due = [(own, "")]
    while due:
        wheel, extra = due.pop()
        if (wheel, extra) in seen:
            continue
        seen.add((wheel, extra))
        with zipfile.ZipFile(wheel) as archive:
            name = min((name for name in archive.namelist() if name.endswith(".dist-info/METADATA")), key=len)
            metadata = email.message_from_bytes(archive.read(name))
        for wanted in map(Requirement, metadata.get_all("Requires-Dist", [])):
            if wanted.name in _LEFT_OUT:
                continue
            if wanted.marker is None or wanted.marker.evaluate(there | {"extra": extra}):
                if (found := by_name.get(canonicalize_name(wanted.name))) is None:
                    raise click.ClickException(f"{wanted.name} is not in requirements.txt; run `make lock`")
                due += [(found, each) for each in ("", *wanted.extras)]
    return sorted({wheel for wheel, _ in seen})


def unpack(wheel: Path, site: Path) -> None:
    """Without the libraries' own tests, type stubs and scripts."""
    with zipfile.ZipFile(wheel) as archive:
        for entry in archive.infolist():
            top, *rest = parts = entry.filename.split("/")
            if top.endswith(".data"):
                if rest[0] not in ("purelib", "platlib"):
                    continue
                entry.filename = "/".join(rest[1:])
            if "tests" not in parts[1:-1] and not entry.filename.endswith(".pyi") and not entry.is_dir():
                archive.extract(entry, site)


def lay_out(tree: Path, held: list[Path], python: str) -> None:
    prefix = tree / PREFIX
    site = prefix / f"lib/python{python}/site-packages"
    for wheel in held:
        unpack(wheel, site)
    (prefix / "pyvenv.cfg").write_text("home = /usr/bin\ninclude-system-site-packages = false\n")
    _put(_COMMAND.encode(), prefix / "bin/coopgrid", 0o755)
    (prefix / "bin/python").symlink_to(f"/usr/bin/python{python}")
    _put((ROOT / "systemd/coopgrid.sh").read_bytes(), tree / "usr/bin/coopgrid", 0o755)
    for unit in (ROOT / "systemd").glob("*.service"):
        _put(unit.read_bytes(), tree / "usr/lib/systemd/system" / unit.name, 0o644)
    for folder in ("docs", "config"):
        for file in filter(Path.is_file, (ROOT / folder).rglob("*")):
            _put(file.read_bytes(), prefix / file.relative_to(ROOT), 0o644)
    # The service may not write here, and one that compiles at each start is slower and larger.
    compiler = sys.executable if python == _own_python() else shutil.which(f"python{python}")
    assert compiler is not None
    flags = ["-qq", "--invalidation-mode=checked-hash", "-s", str(tree), "-p", "/"]
    subprocess.run([compiler, "-I", "-m", "compileall", *flags, str(site)], check=True)


def _put(content: bytes, path: Path, mode: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    path.chmod(mode)


def _own_python() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


def _own_architecture() -> str | None:
    return next((name for name, machine in MACHINES.items() if machine == platform.machine()), None)


@click.command()
@click.option("--arch", type=click.Choice(list(MACHINES)), default=_own_architecture(), required=True)
@click.option(
    "--python", type=click.Choice(wheels.PYTHONS), default=_own_python(), help="The board's Python."
)
@click.option("--into", "folder", type=click.Path(file_okay=False, path_type=Path), default=ROOT / "build")
def main(arch: str, python: str, folder: Path) -> None:
    """Leave one package in build/, by default for this machine."""
    if not shutil.which("dpkg-deb"):
        raise click.ClickException("this needs dpkg-deb; build it on Debian, Ubuntu or the board itself")
    if python != _own_python() and not shutil.which(f"python{python}"):
        raise click.ClickException(f"this needs python{python} on the PATH, to compile the bytecode")
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as name:
        work, machine = Path(name), MACHINES[arch]
        wheels.download(work / "pinned", machine, python)
        build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={work}"]
        subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
        (own,), tree = work.glob("*.whl"), work / "tree"
        lay_out(
            tree, needed(own, list(work.glob("pinned/*.whl")), wheels.environment(machine, python)), python
        )
        # As dpkg counts: each file in whole KiB.
        installed_kib = sum(
            -(-path.lstat().st_size // 1024) if path.is_file() else 1 for path in tree.rglob("*")
        )
        if 1024 * installed_kib > MOST_BYTES:
            raise click.ClickException(f"it would take {installed_kib} KiB, which is over the limit")
        version = own.name.split("-")[1]
        for file in (ROOT / "packaging/debian").iterdir():
            _put(file.read_bytes(), tree / "DEBIAN" / file.name, 0o644 if file.name == "control" else 0o755)
        control = tree / "DEBIAN/control"
        values = {"version": version, "architecture": arch, "installed_kib": installed_kib, "python": python}
        control.write_text(Template(control.read_text()).substitute(values))
        package = work / f"coopgrid_{version}_{arch}.deb"
        pack = ["dpkg-deb", "--root-owner-group", "-Zxz", "-z1", "--build", str(tree), str(package)]
        subprocess.run(pack, check=True, stdout=subprocess.DEVNULL)
        folder.mkdir(parents=True, exist_ok=True)
        for earlier in folder.glob("coopgrid_*.deb"):
            earlier.unlink()
        made = Path(shutil.move(package, folder))
    click.echo(
        f"{made}: {made.stat().st_size / 1e6:.0f} MB, and {installed_kib * 1024 / 1e6:.0f} MB installed"
    )


if __name__ == "__main__":
    main()
