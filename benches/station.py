#!/usr/bin/env python3
"""Measures the daemon: 64 slots at once, the delay to a port's opening, idling, and growth.

Usage: benches/station.py PATH-TO-BURND [slots] [delay] [growth]
"""

import http.client
import json
import os
import pty
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

BURND = os.path.abspath(sys.argv[1])
SLOTS = 64
JOBS = 10_000
missed: list[str] = []


def judge(what: str, value: float, limit: float, unit: str) -> None:
    verdict = "ok" if value < limit else "MISSED"
    print(f"{what:50} {value:8.2f} {unit:12} under {limit:<5} {verdict}", flush=True)
    if value >= limit:
        missed.append(what)


def wait_for(condition: Callable[[], object], pause: float = 0.05) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("gave up waiting")
        time.sleep(pause)


@contextmanager
def running(arguments: str, log: str) -> Iterator[int]:
    """Runs burnd, and gives its process id once it is ready."""
    with open(log, "w") as output:
        process = subprocess.Popen(
            [BURND, *arguments.split()], stdout=output, stderr=output
        )
    try:
        wait_for(
            lambda: "ready" in Path(log).read_text() or process.poll() is not None,
            0.005,
        )
        if process.poll() is not None:
            raise RuntimeError(Path(log).read_text())
        yield process.pid
    finally:
        process.terminate()
        process.wait(60)


@contextmanager
def station(count: int, sim: str | None) -> Iterator[int]:
    """A daemon with the slots s0, s1, ..., each on a simulated Uno unless `sim` is None."""
    settings = ["state-dir = 'state'", "drop-dir = 'drop'", "api.socket = 'api.sock'"]
    uno = "protocol = 'stk500v1', chip = 'atmega328p'"
    settings += [f"slots.s{n} = {{ port = 's{n}', {uno} }}" for n in range(count)]
    Path("burnd.toml").write_text("\n".join(settings))
    with ExitStack() as stack:
        for n in range(count if sim is not None else 0):
            board = f"sim stk500v1 --chip atmega328p --link s{n} --dump s{n}.bin {sim}"
            stack.enter_context(running(board, f"s{n}.log"))
        yield stack.enter_context(running("serve --config burnd.toml", "serve.log"))


def api(path: str, body: bytes | None = None) -> Any:
    connection = http.client.HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.settimeout(700)
        connection.sock.connect("api.sock")
        connection.request("GET" if body is None else "POST", f"/v1/{path}", body)
        return json.load(connection.getresponse())


def burn(slots: list[int], firmware: bytes) -> list[float]:
    """Queues a job on each slot, and gives the seconds of each. All must pass."""
    jobs = [api(f"jobs?slot=s{n}", firmware)["id"] for n in slots]
    records = [api(f"jobs/{job}?wait=600")["record"] for job in jobs]
    for record in records:
        if record["result"] != "pass":
            raise RuntimeError(record["error"])
    return [record["seconds"] for record in records]


def image(size: int) -> bytes:
    """Writes random data to image.bin, and gives it as Intel HEX."""
    Path("image.bin").write_bytes(os.urandom(size))
    return subprocess.check_output("srec_cat image.bin -binary -o - -intel".split())


def processor_seconds(pid: int) -> float:
    """Of all its threads, to the nanosecond. The number is that of clock_getcpuclockid(3)."""
    return time.clock_gettime(~pid << 3 | 2)


def memory(pid: int, field: str = "VmRSS") -> float:
    return (
        int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0])
        / 1024
    )


def idle(pid: int, what: str) -> None:
    time.sleep(1)
    before = processor_seconds(pid)
    time.sleep(20)
    judge(
        f"{what}: processor",
        (processor_seconds(pid) - before) / 20 * 100,
        0.1,
        "% of a core",
    )
    judge(f"{what}: memory", memory(pid), 25, "MiB")


def slots() -> None:
    firmware = image(30 << 10)
    with station(SLOTS, "--latency 1") as pid:
        [alone] = burn([0], firmware)
        began, before = time.monotonic(), processor_seconds(pid)
        slowest = max(burn(list(range(SLOTS)), firmware))
        cores = (processor_seconds(pid) - before) / (time.monotonic() - began)
        what = f"{SLOTS} slots at once"
        judge(
            f"{what}: slowest, beyond {alone:.2f} s alone",
            100 * (slowest / alone - 1),
            10,
            "%",
        )
        judge(f"{what}: processor", cores, 0.5, "of a core")
        judge(f"{what}: peak memory", memory(pid, "VmHWM"), 100, "MiB")
        idle(pid, f"Idle, after {SLOTS} slots have burnt")
    for n in range(SLOTS):
        is_right = (
            Path(f"s{n}.bin").read_bytes().startswith(Path("image.bin").read_bytes())
        )
        if not is_right or " 0 overruns" not in Path(f"s{n}.log").read_text():
            raise RuntimeError(f"slot s{n} has an overrun or the wrong image")


def delay() -> None:
    firmware = image(30 << 10)

    def submit() -> None:
        command = [BURND, "submit", "app.hex", "--slot", "s0", "--socket", "api.sock"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)

    def drop() -> None:
        os.rename("app.hex", "drop/s0/app.hex")

    def until_opened(start: Callable[[], None]) -> float:
        # A pseudo-terminal shows a hang-up for as long as nobody has its other end open.
        master, slave = pty.openpty()
        os.symlink(os.ttyname(slave), "s0")
        os.close(slave)
        poll = select.poll()
        poll.register(master, select.POLLHUP)
        Path("app.hex").write_bytes(firmware)
        began = time.monotonic()
        start()
        wait_for(lambda: not poll.poll(0), 0.0005)
        taken = time.monotonic() - began
        os.remove("s0")
        os.close(master)
        wait_for(
            lambda: api("jobs")[0]["state"] == "done"
            and not Path("drop/s0/app.hex").exists()
        )
        return taken

    with station(1, None):
        for name, start in [("submit", submit), ("A rename", drop)]:
            worst = max(until_opened(start) for _ in range(20))
            judge(f"{name} to the port's opening, worst of 20", 1000 * worst, 100, "ms")


def growth() -> None:
    with station(16, "--fast") as pid:
        sizes = []
        for _ in range(JOBS // 500):
            burn([n % 16 for n in range(500)], image(1 << 10))
            sizes.append((memory(pid), len(os.listdir(f"/proc/{pid}/fd"))))
        print("MiB after each 500 jobs:", *(f"{size:.1f}" for size, _ in sizes))
        # SQLite's cache fills during the first thousands.
        (size, files), (final_size, final_files) = sizes[len(sizes) // 2 - 1], sizes[-1]
        judge(
            f"Growth from job {JOBS // 2} to {JOBS}: memory",
            final_size - size,
            0.5,
            "MiB",
        )
        judge(
            f"Growth from job {JOBS // 2} to {JOBS}: open files",
            final_files - files,
            2,
            "",
        )
        idle(pid, f"Idle after {JOBS} jobs")


if __name__ == "__main__":
    parts = {"slots": slots, "delay": delay, "growth": growth}
    for name in sys.argv[2:] or parts:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            parts[name]()
    sys.exit(bool(missed))
