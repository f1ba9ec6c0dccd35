"""What a board installs."""

import subprocess
import sys
import zipfile

from tests.support import ROOT

PRODUCT = ("controller", "drivers", "sim_devices")


def test_the_wheel_holds_the_whole_product_and_nothing_else(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        held = {name for name in archive.namelist() if ".dist-info/" not in name}
    sources = (path for folder in PRODUCT for path in (ROOT / folder).rglob("*") if path.is_file())
    assert held == {str(path.relative_to(ROOT)) for path in sources if "__pycache__" not in path.parts}
    workshop = ("test_", "conftest", "campaign", "benchmarks", "footprint", "studies")
    assert [name for name in held if any(part.startswith(workshop) for part in name.split("/"))] == []
