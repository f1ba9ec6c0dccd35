"""Puts a home's status together."""

from collections.abc import Sequence
from dataclasses import asdict
from math import inf

from controller import VERSION
from controller.core.control.leeway import forced_kw
from controller.core.control.limits import Range
from controller.core.control.premise import PROBLEMS
from controller.core.control.snapshot import Snapshot
from controller.core.home import appliance_report, charges, open_days
from controller.core.home.home import Home
from controller.core.home.plan import Plan
from controller.core.home.reasons import summary
from controller.core.home.status import Live, Mode, Month, Neighbour, PastSlot, PlanSummary, Status
from controller.core.planning.money import stored_kwh
from controller.core.protocol.messages import Objection

_COUNTS = ("negotiations_failed", "datagrams_sent", "datagrams_received", "datagrams_dropped")
_STUCK_GAUGE_PART = 0.15  # of the capacity; some batteries show 100 % for their first tenth
_NEAR_RESERVE_PART = 0.02
_SILENT = (
    "does not answer; check that its daemon runs, that its street file lists this home, "
    "and that the two can reach each other"
)
_AWAITED = "has no plan with this home yet"
_OBJECTIONS = {
    Objection.TERMS: "has another street file; compare the terms that `coopgrid check` prints in both homes",
    Objection.CLOCK: "has a clock that differs from this one; check time synchronisation in both homes",
    Objection.PRICES: "has other prices for today; compare the price sources of both homes",
    Objection.VERSION: "speaks another version of the protocol; upgrade the older of the two",
}


def mode(home: Home) -> Mode:
    snapshot, plan = home.snapshot, home.plan
    if snapshot is None:
        return "released"
    action = snapshot.overrides.action
    if home.settings.battery:
        if not home.settings.control or (action and action.kind == "observe"):
            return "observing"
        if home.command.reason is not None:
            return "override" if action and action.kind == "pause" else "released"
        if plan is None or (snapshot.battery and forced_kw(snapshot.battery, snapshot.overrides) is not None):
            return "override"
    if plan is None:
        return "released"
    roster = home.street.planners(home.street.day_of(plan.inputs.slot))
    if len(plan.members) == len(roster.keys):
        return "street"
    return "partial" if len(plan.members) > 1 else "alone"


def status(home: Home, troubles: Sequence[str] = ()) -> Status:
    """Call it after the first cycle. `troubles` are the problems of whatever runs the home."""
    snapshot, street, plan = home.snapshot, home.street, home.plan
    assert snapshot is not None
    how = mode(home)
    if home.settings.battery:
        sentence = summary(street, how, snapshot, home.command, plan)
    elif plan and len(plan.members) > 1:
        sentence = (
            f"This home has no battery. It plans and shares the bill with {len(plan.members) - 1} more."
        )
    elif how == "street":
        sentence = "This home has no battery, and is the only member of its street."
    else:
        sentence = "This home has no battery, and no neighbour is planning with it just now."
    return Status(
        name=street.members[home.key].name,
        street=street.name,
        time_s=snapshot.now.unix_s,
        timezone=street.zone.key,
        currency=street.currency,
        slot_minutes=street.slot_minutes,
        has_battery=home.settings.battery is not None,
        mode=how,
        summary=sentence,
        live=_live(home, snapshot),
        plan=_plan(plan, street.slot_s) if plan else None,
        today=_today(home, snapshot),
        month=_month(home, snapshot),
        neighbours=_neighbours(home, snapshot),
        overrides=[o for o in (home.overrides.action, home.overrides.reserve, home.overrides.car) if o],
        problems=list(dict.fromkeys([*problems(home), *troubles])),
        version=VERSION,
        car=appliance_report.car_status(home),
        tank=appliance_report.tank_status(home),
        open_days=open_days.runs(home.ledger),
        counts={"cycles": home.cycles, "negotiations": home.planner.count}
        | {name: home.node.counts[name] for name in _COUNTS},
    )


def _live(home: Home, snapshot: Snapshot) -> Live:
    reading, battery = snapshot.reading, snapshot.battery
    return Live(
        grid_kw=reading.grid_kw,
        load_kw=None if snapshot.net_kw is None else snapshot.net_kw + (reading.pv_kw or 0.0),
        pv_kw=reading.pv_kw,
        battery_kw=reading.battery_kw,
        setpoint_kw=home.command.range and home.command.range.clamp(reading.battery_kw or 0.0),
        charge_percent=reading.charge_percent,
        reserve_percent=100 * battery.min_kwh / battery.capacity_kwh if battery else None,
        street_kw=home.follower.street_kw if home.plan else None,
        pv_limit_kw=home.command.pv_limit_kw,
        **asdict(home.ledger.totals()),
    )


def _plan(plan: Plan, slot_s: int) -> PlanSummary | None:
    inputs, agreed = plan.inputs, plan.agreement
    if agreed is None:
        return None
    battery, hours = inputs.start, inputs.market.slot_hours
    percent = stored_kwh(battery, plan.battery_kw, hours) * (100 / battery.capacity_kwh) if battery else None
    return PlanSummary(
        id=plan.id[:4].hex(),
        start_s=inputs.slot * slot_s,
        homes=len(plan.members),
        method=agreed.method,
        rounds=agreed.rounds,
        converged=agreed.converged,
        cost=agreed.cost,
        bill=agreed.bill,
        discount=agreed.discount,
        lower_bound=agreed.lower_bound,
        adjusted_for=agreed.adjusted,
        overload_kwh=agreed.overload_kwh,
        selfish_cost=agreed.selfish_cost,
        share=agreed.share,
        payment=agreed.payment,
        consumption_cost=agreed.consumption_cost,
        buy=inputs.prices.buy.tolist(),
        sell=inputs.prices.sell.tolist(),
        estimated=(~inputs.prices.firm).tolist(),
        price=agreed.price.tolist(),
        grid_kw=agreed.grid_kw.tolist(),
        load_kw=inputs.load_kw.tolist(),
        pv_kw=inputs.pv_kw.tolist(),
        battery_kw=plan.battery_kw.tolist(),
        alone_kw=(agreed.alone.battery_kw + inputs.bound_kw).tolist(),
        charge_percent=[] if percent is None else percent.tolist(),
        curtailed_kw=plan.schedule.steered.curtailed_kw.tolist() if plan.schedule.steered else [],
    )


def _today(home: Home, snapshot: Snapshot) -> list[PastSlot]:
    return [
        PastSlot(
            s.start_s, s.planned_grid_kw, s.planned_battery_kw, s.mean_kw(s.grid_wh), s.mean_kw(s.battery_wh)
        )
        for s in (home.ledger.today(snapshot.now.unix_s) if snapshot.clock_set else ())
    ]


def _month(home: Home, snapshot: Snapshot) -> Month | None:
    days = home.ledger.month(snapshot.now.unix_s) if snapshot.clock_set else []
    if not days:
        return None
    return Month(
        payment_cents=sum(day.payment_cents for day in days),
        saving_cents=sum(day.discount_cents for day in days),
        days=len(days),
        provisional_days=sum(not day.final for day in days),
    )


def _neighbours(home: Home, snapshot: Snapshot) -> list[Neighbour]:
    street, together = home.street, set(home.plan.members if home.plan else ())
    day = street.day_of(int(snapshot.now.unix_s // street.slot_s)) if snapshot.clock_set else None

    def why_not(key: bytes) -> str:
        if (objection := home.node.objections.get(key)) is not None:
            return _OBJECTIONS[objection]
        return _SILENT if together else _AWAITED

    return [
        Neighbour(member.name, key in together, None if key in together else why_not(key))
        for key, member in street.members.items()
        if key != home.key and (day is None or member.belongs(day))
    ]


def problems(home: Home) -> list[str]:
    snapshot = home.snapshot
    assert snapshot is not None
    problems = [*snapshot.reading.problems]
    problems += _steering_problems(home, snapshot)
    if snapshot.battery and snapshot.unshown_kwh > _STUCK_GAUGE_PART * snapshot.battery.capacity_kwh:
        problems.append(
            "The charge reading does not fall although the battery discharges, so the reserve is kept by "
            "counting. Check the link between the battery and its inverter."
        )
    if not snapshot.clock_set:
        return [*problems, "The clock is not set. Connect the board to a time server; see `timedatectl`."]
    street, plan = home.street, home.plan
    member, today = street.members[home.key], street.day_of(int(snapshot.now.unix_s // street.slot_s))
    if not member.belongs(today):
        when = (
            f"begins on {member.since}"
            if member.since and today < member.since
            else f"ended on {member.until}"
        )
        problems.append(f"This home is not a member today: its membership {when}. It plans alone.")
    if snapshot.reading.grid_present is False:
        problems.append(
            "The grid is down. The battery is free to back up the house; control resumes by itself."
        )
    if plan is None:
        problems.append("There are no prices for now. Check the street's tariff and the home's [feeds].")
    elif plan.agreement and plan.agreement.overload_kwh > 0.1:
        problems.append(
            f"The batteries cannot keep the street within its connection limit: {plan.agreement.overload_kwh:.1f} "
            "kWh are planned beyond it. Put off large loads."
        )
    if plan and plan.schedule.fault:
        problems.append(
            f"{plan.schedule.fault} Meanwhile only the battery is planned; a car and a tank take their energy at once."
        )
    problems += charges.problems(plan.inputs.market) if plan else []
    problems += appliance_report.problems(home)
    return problems + _coming_terms(home, snapshot) + open_days.problems(home)


def _coming_terms(home: Home, snapshot: Snapshot) -> list[str]:
    street = home.street
    today = street.day_of(int(snapshot.now.unix_s // street.slot_s))
    roster = street.planners(today)
    names = sorted(
        street.members[key].name
        for key, then in home.node.other_future.items()
        if then == roster.future and key in roster.index and street.members[key].until != today
    )
    if not names:
        return []
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return [
        f"The street file of {', '.join(names[:5])}{more} differs from this one in a change that is still to "
        "come. Plans may already use its prices, and from that day the homes will not plan together. "
        "Compare the coming changes that `coopgrid check` prints."
    ]


def _steering_problems(home: Home, snapshot: Snapshot) -> list[str]:
    monitor, own, battery = home.monitor, home.settings.battery, snapshot.battery
    finding, problems = monitor.premise.finding, []
    if finding:
        problems.append(PROBLEMS[finding])
    if monitor.learner.problem:
        problems.append(monitor.learner.problem)
    if home.command.reason is None and _needs_a_hold(snapshot):
        problems.append(
            "This inverter cannot be made to rest just now, so your hold or reserve may be passed. Set the "
            "reserve in the inverter, or see what its make needs in the manual's table of devices."
        )
    if not (own and battery and home.settings.control and snapshot.reading.modes.darkens):
        return problems
    if snapshot.keeps_reserve:
        problems.append(
            "This inverter may give no backup power while it is held at the storm reserve. It is let go once "
            "the power cut is seen, so put this board and the router on a UPS, or set the reserve in the inverter."
        )
    elif battery.capacity_kwh * ((own.reserve_percent or 0) - 1) / 100 > snapshot.floor_kwh:
        problems.append(
            f"The inverter's own mode will go below your reserve of {own.reserve_percent:g} %: holding it there "
            "would leave the house dark in a power cut. Set the reserve in the inverter itself."
        )
    return problems


def _needs_a_hold(snapshot: Snapshot) -> bool:
    """And is offered none."""
    battery, action, modes = snapshot.battery, snapshot.overrides.action, snapshot.reading.modes
    if battery is None or modes.offers(Range(0.0, 0.0)) or modes.offers(Range(-inf, 0.0)):
        return False
    low = battery.initial_kwh < battery.min_kwh + _NEAR_RESERVE_PART * battery.capacity_kwh
    return (action is not None and action.kind == "hold") or (snapshot.keeps_reserve and low)
