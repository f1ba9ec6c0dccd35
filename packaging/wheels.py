"""Downloads the pinned wheels of requirements.txt for another machine. None is built from source."""

import subprocess
import sys
from pathlib import Path

import click
from packaging.requirements import Requirement

PYTHONS = ("3.11", "3.13")
"""Those of Debian and Raspberry Pi OS 12 and 13."""
_REQUIREMENTS = Path(__file__).parents[1] / "requirements.txt"
_GLIBC_MINORS = range(17, 37)  # Up to Debian 12's.


def environment(machine: str, python: str) -> dict[str, str]:
    return {"platform_machine": machine, "python_version": python, "python_full_version": f"{python}.0"}


def pins(requirements: str, machine: str, python: str) -> list[str]:
    """The lines that apply there. pip would judge their markers by the Python that it runs on."""
    there = environment(machine, python)
    lines = []
    for line in requirements.replace("\\\n", " ").splitlines():
        if line.strip() and not line.lstrip().startswith("#"):
            text, flag, hashes = line.partition("--hash")
            pin = Requirement(text.strip())
            if pin.marker is None or pin.marker.evaluate(there):
                lines.append(f"{pin.name}{pin.specifier} {flag}{hashes}")
    return lines


def download(folder: Path, machine: str, python: str, requirements: Path = _REQUIREMENTS) -> int:
    """Returns how many packages that is."""
    lines = pins(requirements.read_text(), machine, python)
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in _GLIBC_MINORS)]
    pip = subprocess.run(
        [
            *(sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check"),
            *("--no-deps", "--require-hashes", "--only-binary=:all:", f"--python-version={python}"),
            *(f"--platform={platform}_{machine}" for platform in platforms),
            *("--requirement=/dev/stdin", f"--dest={folder}"),
        ],
        input="\n".join(lines),
        capture_output=True,
        text=True,
    )
    if pip.returncode:
        cause = "\n".join(pip.stderr.splitlines()[-3:])
        raise click.ClickException(f"not every {machine} wheel for Python {python} could be had:\n{cause}")
    return len(lines)


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--machine", type=click.Choice(["aarch64", "x86_64"]), default="aarch64", show_default=True)
@click.option("--python", type=click.Choice(PYTHONS), default="3.11", show_default=True)
@click.option("--requirements", type=click.Path(exists=True, path_type=Path), default=_REQUIREMENTS)
def main(folder: Path, machine: str, python: str, requirements: Path) -> None:
    """Fill FOLDER for `systemd/install.sh --wheels`."""
    click.echo(f"{download(folder, machine, python, requirements)} wheels are in {folder}")


if __name__ == "__main__":
    main()
