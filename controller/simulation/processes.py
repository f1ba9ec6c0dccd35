"""A child process that logs to a file, and may answer each line of JSON with another."""

import contextlib
import os
import select
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

Answer = dict[str, Any]

_ANSWER_S = 600.0
_EXIT_S = 30.0


class ChildFailed(Exception):
    """The message says which process, and how its log ends."""


class Child(subprocess.Popen[bytes]):
    """One running program. `label` names it in errors."""

    def __init__(
        self,
        label: str,
        log: Path,
        command: Sequence[object],
        *,
        env: Mapping[str, str] | None = None,
        own_session: bool = False,
    ) -> None:
        """With `own_session` it gets no Ctrl-C from the terminal, so it must end when its input does."""
        self.label = label
        self._log = log
        self._unread = b""
        with log.open("ab") as stderr:
            super().__init__(
                [str(word) for word in command],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=None if env is None else {**os.environ, **env},
                start_new_session=own_session,
            )

    def log(self) -> str:
        return self._log.read_text(errors="replace")

    def ask(self, **line: object) -> Answer:
        self.tell(line)
        return self.hear()

    def tell(self, line: Mapping[str, object]) -> None:
        assert self.stdin
        with contextlib.suppress(BrokenPipeError):  # `hear` reports it, with the log.
            self.stdin.write(msgspec.json.encode(line) + b"\n")

    def hear(self) -> Answer:
        line = self._read_line()
        answer: Answer = msgspec.json.decode(line) if line else {"error": "it stopped answering"}
        if "error" in answer:
            tail = "\n".join(self.log().splitlines()[-15:])
            raise ChildFailed(f"{self.label} failed: {answer['error']}. The end of its log:\n{tail}")
        return answer

    def _read_line(self) -> bytes | None:
        assert self.stdout
        waiting = select.poll()
        waiting.register(self.stdout, select.POLLIN)
        while b"\n" not in self._unread:
            if not (waiting.poll(1000 * _ANSWER_S) and (chunk := self.stdout.read(1 << 16))):
                return None
            self._unread += chunk
        line, _, self._unread = self._unread.partition(b"\n")
        return line


def ask_all(children: Sequence[Child], **line: object) -> list[Answer]:
    """They all work on the line at the same time."""
    for child in children:
        child.tell(line)
    return [child.hear() for child in children]


def stop_all(children: Iterable[Child]) -> None:
    """Send SIGTERM and end their input. One that then takes too long is killed."""
    running = [child for child in children if child.stdin and not child.stdin.closed]
    for child in running:
        child.terminate()
    for child in running:
        try:
            child.communicate(timeout=_EXIT_S)
        except subprocess.TimeoutExpired:
            child.kill()
            child.communicate()
