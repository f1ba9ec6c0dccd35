from tests.campaign.real import sandbox
from tests.support import ROOT, missing


def need_sandbox():
    try:
        sandbox.command()
    except sandbox.NoSandbox as reason:
        missing(str(reason))


def inside(program, *arguments):
    """What a program of this folder prints when it runs in a sandbox."""
    need_sandbox()
    done = sandbox.run(["-P", str(ROOT / "tests/campaign/real" / f"{program}.py"), *arguments])
    assert done.returncode == 0
    return done.stdout
