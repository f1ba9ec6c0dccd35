"""What a home's status says about changes of terms that are under way."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from controller.core.joining.invitations import Invitation
from controller.core.joining.proposals import Motion, Proposals, short

_NAMES_SHOWN = 6


def names(motion: Motion, keys: Iterable[bytes]) -> list[str]:
    members = motion.before.street.members | motion.after.members
    return sorted(members[key].name for key in keys)


def listed(words: Sequence[str]) -> str:
    more = len(words) - _NAMES_SHOWN
    return ", ".join(words[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def under_way(
    proposals: Proposals, me: bytes, invitations: Sequence[Invitation], too_old: Collection[bytes]
) -> Iterator[str]:
    """`too_old` are the neighbours whose release cannot take part."""
    if proposals.agreed is None:
        return
    members, proposed = proposals.agreed.street.members, set[bytes]()
    for motion in proposals.open_motions():
        if proposals.is_given_up(motion):
            continue
        title = f"Proposal {short(motion.id)} by {names(motion, [motion.proposal.by])[0]}"
        if motion.start and not proposals.fits(motion):
            if me in motion.signers and proposals.is_missed(motion):
                yield (
                    f"{title} is agreed from {motion.start}, but this home's street file was edited meanwhile. "
                    "Undo the edit or copy a neighbour's file, and restart."
                )
            continue
        proposed |= motion.signers
        if not proposals.fits(motion):
            yield f"{title} replaces other terms than this home has; compare `coopgrid check` in both homes."
        elif motion.awaited:
            awaited = ["this home"] * (me in motion.awaited) + names(motion, motion.awaited - {me})
            yield f"{title} is not yet accepted by {listed(awaited)}."
            if old := names(motion, motion.awaited.intersection(too_old)):
                yield f"{listed(old)} must upgrade coopgrid to accept it; or change every street file by hand."
        elif me in motion.dropped:
            yield f"{title} takes this home's key out of the street from {motion.start}, and all others accepted it."
    if proposals.applied and (last := proposals.motions.get(proposals.applied[2])):  # noqa: SIM102
        if last.start and last.start > proposals.today:
            yield f"Proposal {short(last.id)} is agreed, and applies from {last.start}."
    for invitation in invitations:
        if invitation.asker and invitation.asker.public not in proposed:
            yield f"{invitation.asker.name} has used your invitation, and asks to join."
    for key, (notice, _) in proposals.notices.items():
        if key in members and notice.last_day >= proposals.today:
            yield f"{members[key].name} leaves the street after {notice.last_day}."
    for key, (notice, _) in proposals.late.items():
        yield f"{members[key].name} says that it left after {notice.last_day}, which this home heard only later."
    for key in proposals.unreadable & members.keys():
        yield f"{members[key].name} has made a proposal that this release cannot read; upgrade coopgrid."
