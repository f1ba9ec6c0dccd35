"""Every built-in register map, and maps of the owner's."""

import re

import pytest

from drivers.config import DeviceConfig
from drivers.mapfile import as_sum, load_map, map_files
from drivers.points import Point, decode, encode
from drivers.site import Site
from tests.drivers.rig import NO_BATTERY, Rig, in_loop
from tests.support import ROOT

MANUAL = (ROOT / "docs" / "devices.md").read_text("utf-8")
EXAMPLE = re.search(r"(?s)# maps/my-meter.toml\n.*?(?=```)", (ROOT / "docs/bench.md").read_text("utf-8"))[0]


@pytest.mark.parametrize("name", map_files())
def test_each_map_is_sound_and_documented(name):
    register_map = load_map(name)
    assert register_map.source and f"`{name}`" in MANUAL
    assert register_map.recognise or name == "sunspec"
    for values in (register_map.values, *(variant.values for variant in register_map.variants)):
        owners = {}
        for point in (point for terms in values.values() for point in as_sum(terms)):
            for address in range(point.address, point.address + point.size):
                place = point.address, point.type
                assert owners.setdefault((point.table, address), place) == place, "two points overlap"
    if "battery" in register_map.parts:
        assert "soc_percent" in register_map.values


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@in_loop
async def test_the_manuals_example_reads_a_meter(tmp_path, encoding):
    (tmp_path / "My-Meter.toml").write_text("# Zähler\n" + EXAMPLE, encoding, newline="\r\n")
    async with Rig(tmp_path, "eastron-sdm630", house=NO_BATTERY) as rig:
        site = Site([DeviceConfig(rig.device.url, "my-meter")], tmp_path, maps_dir=tmp_path)
        reading = await site.read()
        await site.close()
        assert (round(reading.grid_w), reading.import_wh, reading.grid_present) == (-800, 1e6, True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "reads no power"),
        ("[values", "line 1|end of document"),
        ("[values]\ngrid = { address = 1 }", "'grid' is not a value"),
        ("[values]\ngrid_w = { adress = 1 }", "adress"),
        ("[values]\ngrid_w = { address = 65535, type = 'f32' }", "no room"),
        ("[values]\ngrid_w = { address = 1, scale = nan }", "scale is nan"),
        ("[values]\ngrid_w = { address = 1, scale = 1e300 }", "scale is 1e"),
        ("[values]\ngrid_w = { address = 1, type = 'text' }", "number type"),
        ("logic = 'solaredge'", "logic 'solaredge' needs"),
        ("logic = 'window'", "logic 'window' is unknown; use one of deye, fronius"),
        ("model = 'Zähler'", "save it as UTF-8"),
        ("version = 2", "version"),
        ("a = " + "[" * 5000, "recursion"),
        ("#" * 70_000, "64 KiB"),
    ],
    ids=lambda text: text[:30],
)
def test_a_faulty_map_is_refused_by_name(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text, "cp1252")
    with pytest.raises(ValueError, match=rf"mine\.toml.*({message})"):
        load_map("mine", tmp_path)


def test_words():
    assert encode("f32", 2000.0, "low_first") == (0x0000, 0x44FA)
    assert encode("i32", -2) == (0xFFFF, 0xFFFE)
    assert encode("i16", -1e6) == (0x8002,)
    assert decode("f32", [0xFFFF, 0xFF7F], "low_first") is decode("f32", [0x7FC0, 0]) is None
    assert Point(0, "i16", scale_factor=1).number([24713], 0xFFFF, "high_first") == 2471.3
    assert Point(0, "i16", scale_factor=1).number([5], 0x8000, "high_first") is None
