"""The real-process part of the campaign, as seen from outside its sandbox."""

from typing import Literal

import msgspec

from tests.campaign.real import sandbox
from tests.campaign.table import Options, Row

_NAME = "real daemons in network namespaces"


def rows(form: Literal["quick", "usual", "long", "side"], seed: int) -> list[Row]:
    """The seed picks the victims; timing is the machine's. Raises `NoSandbox`."""
    done = sandbox.run(["-m", "tests.campaign.real.campaign", form, str(seed)])
    if done.returncode:
        return [
            Row(_NAME, tried=1, breaches=[f"the run itself failed with status {done.returncode}; see above"])
        ]
    return msgspec.json.decode(done.stdout, type=list[Row])


def real(options: Options) -> list[Row]:
    try:
        return rows("long" if options.long else "usual", options.seed or 0)
    except sandbox.NoSandbox as reason:
        return [Row(_NAME, note=f"not tried: {reason}")]
