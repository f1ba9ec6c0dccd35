"""A `coopgrid` process that answers each line of JSON with another, and ends when its input does."""

import asyncio
import contextlib
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec

_ANSWER_S = 600.0
_EXIT_S = 20.0


class ChildFailed(Exception):
    pass


class Child:
    def __init__(self, process: asyncio.subprocess.Process, label: str, log: Path) -> None:
        self._process = process
        self._label = label
        self._log = log

    @classmethod
    async def start(cls, label: str, log: Path, *arguments: object) -> "Child":
        with log.open("wb") as stderr:
            process = await asyncio.create_subprocess_exec(
                # -P: a folder called `controller` where the user happens to stand must not be imported.
                *(sys.executable, "-P", "-m", "controller", *map(str, arguments)),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=stderr,
                limit=1 << 24,
                start_new_session=True,  # Ctrl-C must not stop an inverter before its daemon has released it.
            )
        return cls(process, label, log)

    async def ask(self, line: object) -> dict[str, Any]:
        assert self._process.stdin
        if not self._process.stdin.is_closing():
            self._process.stdin.write(msgspec.json.encode(line) + b"\n")
        return await self.hear()

    async def hear(self) -> dict[str, Any]:
        assert self._process.stdout
        try:
            text = await asyncio.wait_for(self._process.stdout.readline(), _ANSWER_S)
        except TimeoutError:
            text = b""
        answer: dict[str, Any] = msgspec.json.decode(text) if text else {"error": "it stopped answering"}
        if "error" in answer:
            tail = "\n".join(self._log.read_text(errors="replace").splitlines()[-15:])
            raise ChildFailed(f"{self._label} failed: {answer['error']}. The end of its log:\n{tail}")
        return answer

    async def stop(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        try:
            await asyncio.wait_for(self._process.communicate(), _EXIT_S)
        except TimeoutError:
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()


async def ask_all(children: Iterable[Child], line: object) -> list[dict[str, Any]]:
    answers = await asyncio.gather(*(child.ask(line) for child in children), return_exceptions=True)
    for answer in answers:
        if isinstance(answer, BaseException):
            raise answer
    return [answer for answer in answers if isinstance(answer, dict)]


async def stop_all(children: Iterable[Child]) -> None:
    await asyncio.gather(*(child.stop() for child in children))
