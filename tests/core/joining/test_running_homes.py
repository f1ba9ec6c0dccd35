"""New terms reach homes that are planning and keeping their ledgers."""

from datetime import UTC, datetime

from msgspec.structs import replace

from controller.core.forecast.tariff import Tariff
from controller.core.joining.amending import Agreed, with_member
from controller.simulation.street import SimHome, SimStreet, stepped_settings
from sim_devices.house import HouseSpec

NOON = datetime(2027, 3, 10, 12, tzinfo=UTC)


def test_a_first_day_is_settled_among_all_who_joined_during_it_at_the_corrected_price():
    homes = [
        SimHome(name, HouseSpec(load_kw=(1.0,), start_unix_s=NOON.timestamp()), stepped_settings(None, 3600))
        for name in "AB"
    ]
    street = SimStreet(
        homes, {"timezone": "UTC", "slot_minutes": 60, "tariffs": (Tariff(buy=0.92),)}, NOON.timestamp()
    )
    (founder, newcomer), (first, second) = street.sites, street.terms.homes
    founder.street = replace(street.terms, homes=(replace(first, since=NOON.date()),))
    street.boot(founder)
    street.crash(newcomer)
    for _ in range(4):
        street.live_slot()

    wanted = replace(with_member(founder.street, second), tariffs=(Tariff(buy=0.25),))
    newcomer.street = Agreed(founder.street).amended(wanted, NOON.date()).street
    founder.home.change_terms(newcomer.street)
    street.boot(newcomer)
    for _ in range(8):
        street.live_slot()
    street.close_day()

    days = [site.home.ledger.days()[0] for site in street.sites]
    assert [(day.final, day.members, day.payment_cents) for day in days] == [
        (True, 2, 12 * 25),
        (True, 2, 8 * 25),
    ]
