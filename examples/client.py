#!/usr/bin/env python3
"""A Ducky client on the standard library alone, following "Transfers" and "Passwords" in PROTOCOL.md.

usage: [DUCKY_AUTH=user:password] client.py HOST PORT get|set|del KEY      (set reads standard input)
"""

import itertools
import os
import re
import secrets
import socket
import sys
import time
from collections.abc import Iterator
from urllib.parse import quote

PART = 1024
# A key and an AUTH line of this many bytes leave room for a whole part. A short part fits behind the longest of both.
ROOM_BESIDE_PART = 110
SHORT_PART = 512
WINDOW = 32
# The default --max-value. For a longer value, the timeout counts from the last progress.
LONG_VALUE = 1 << 20

# A reply's code, the words after the code's name, and the part that follows a 203 or a 205.
Reply = tuple[int, list[bytes], bytes]


class PasswordError(OSError):
    """The daemon wants a password, and got none or a wrong one."""


forks = 0


def count_fork() -> None:
    global forks
    forks += 1


os.register_at_fork(after_in_child=count_fork)


def process() -> tuple[int, int]:
    """Differs in a child. A pid alone can be reused, and the count alone misses a fork made by C code."""
    return os.getpid(), forks


def now() -> float:
    """Counts a suspend where it can, so that no write is retried after the daemon has forgotten it."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def part_count(size: int, part: int = PART) -> int:
    return max(1, -(-size // part))


def checked(key: bytes) -> bytes:
    if not 1 <= len(key) <= 100 or any(byte in b" \t\r\n" for byte in key):
        raise ValueError("a key is 1 to 100 bytes, with no blank or newline")
    return key


def auth_line(auth: bytes) -> bytes:
    if len(auth) > 255 or not re.fullmatch(rb"[^ \t:\0\r\n]+:[^\0\r\n]+", auth):
        raise ValueError("expected user:password, on one line of up to 255 bytes, with no blank in the user")
    return b"AUTH %s\n" % auth.replace(b":", b" ", 1)


class Client:
    def __init__(self, host: str, port: int = 20017, timeout: float = 10.0, auth: bytes | None = None) -> None:
        self.login = b"" if auth is None else auth_line(auth)
        # Resolved once: another address of the name may be another daemon.
        self.family, _, _, _, self.address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        self.timeout = timeout
        self.patience = 0.01
        self.open()

    def open(self) -> None:
        self.socket = socket.socket(self.family, socket.SOCK_DGRAM)
        self.socket.connect(self.address)
        self.name = secrets.token_hex(8).encode()
        # One counter serves for tags and for the numbers of writes.
        self.numbers = itertools.count(secrets.randbits(32))
        self.process = process()

    def begin_call(self) -> float:
        """Returns the call's deadline. After a fork, the child must share no socket, name or tag with its parent."""
        if self.process != process():
            self.socket.close()
            self.open()
        return now() + self.timeout

    def get(self, key: bytes) -> bytes | None:
        deadline, may_hold = self.begin_call(), True
        while True:
            tag, parts, identity, count, first = next(self.numbers), {}, None, 1, 0
            # A span of one part, and a name under which the daemon keeps this version while the key is overwritten.
            hold = b" 1 %x" % tag if may_hold else b""
            starts_over = False
            while len(parts) < count and not starts_over:
                while first in parts:
                    first += 1
                missing = [index for index in range(first, min(count, first + WINDOW)) if index not in parts]
                requests = [b"READ %s %d 1%s" % (checked(key), i, hold) for i in missing]
                for code, words, part in self.ask(self.login, tag, requests, deadline):
                    if code == 508:
                        return None
                    # It is an older daemon, which knows no holds.
                    if code == 503:
                        may_hold, starts_over = False, True
                    elif code in (203, 205):
                        version, size, index = map(int, words[:3])
                        identity = identity or (version, size)
                        starts_over |= identity != (version, size)
                        if index not in parts and size > LONG_VALUE:
                            deadline = now() + self.timeout
                        parts[index], count = part, part_count(size)
            if hold and count > 1:
                self.socket.send(b"%s#0 RELEASE %x\n" % (self.login, tag))
            if not starts_over:
                return b"".join(parts[index] for index in range(count))

    def set(self, key: bytes, value: bytes, seconds: int = 0) -> None:
        deadline, login, number = self.begin_call(), self.login, next(self.numbers)
        while True:
            word, part, options = checked(key), PART, b""
            if len(login) + len(key) > ROOM_BESIDE_PART:
                word, part, options = quote(key).encode(), SHORT_PART, b" 1 part=%d" % SHORT_PART
            tag, received, first, count = next(self.numbers), set(), 0, part_count(len(value), part)
            head = b"PUT %s %d %s %d %d" % (self.name, number, word, seconds, len(value))
            while first < count:
                missing = [index for index in range(first, min(count, first + WINDOW)) if index not in received]
                requests = [b"%s %d%s\n%s" % (head, i, options, value[i * part:(i + 1) * part]) for i in missing]
                for code, words, _ in self.ask(login, tag, requests, deadline):
                    if code == 201:
                        return
                    if code == 204:
                        received.add(int(words[0]))
                        if len(value) > LONG_VALUE:
                            deadline = now() + self.timeout
                    if code == 501:
                        number, first = next(self.numbers), count
                    # It is an older daemon, which knows no options. It wants no password either, so whole parts fit.
                    if code in (503, 505) and options:
                        login, first = b"", count
                    if code == 504:
                        limit = int(words[0]) if words else LONG_VALUE
                        raise ValueError(f"value too large: the limit is {limit} bytes")
                while first in received:
                    first += 1

    def delete(self, key: bytes) -> bool:
        deadline, number = self.begin_call(), next(self.numbers)
        request = b"ERASE %s %d %s" % (self.name, number, checked(key))
        while True:
            for code, _, _ in self.ask(self.login, number, [request], deadline):
                if code in (202, 508):
                    return code == 202

    def ask(self, login: bytes, tag: int, requests: list[bytes], deadline: float) -> Iterator[Reply]:
        """Sends each request once, and yields replies until each may have had one, or they stop coming."""
        if now() > deadline:
            raise TimeoutError("timed out")
        for request in requests:
            self.socket.send(b"%s#%x %s\n" % (login, tag, request))
        self.socket.settimeout(self.patience)
        heard = 0
        while heard < len(requests):
            try:
                datagram = self.socket.recv(65536)
            except TimeoutError:
                self.patience = 0.01 if heard else min(2 * self.patience, 0.2)
                return
            # An older daemon answers the AUTH line too, without a tag.
            if datagram.startswith(b"503 "):
                datagram = datagram.partition(b"\n")[2]
            if not datagram:
                continue
            # Each request went in a datagram of its own, so each datagram holds one reply.
            line, _, rest = datagram.partition(b"\n")
            reply_tag, code, _, *words = line.split(b" ")
            # Being told to wait is as good as silence.
            if reply_tag != b"#%x" % tag or code in (b"502", b"510"):
                continue
            if code == b"516":
                raise PasswordError("the password is wrong" if login else "the daemon wants a password")
            if code >= b"500" and code not in (b"501", b"503", b"504", b"505", b"508"):
                raise OSError(line.decode())
            heard += 1
            yield int(code), words, rest[:-1]


def main() -> int:
    if len(sys.argv) != 5 or sys.argv[3] not in ("get", "set", "del"):
        raise ValueError(__doc__.splitlines()[-1])
    client = Client(sys.argv[1], int(sys.argv[2]), auth=os.environb.get(b"DUCKY_AUTH", b"").rstrip(b"\r\n") or None)
    verb, key = sys.argv[3], sys.argv[4].encode()
    if verb == "set":
        client.set(key, sys.stdin.buffer.read())
        return 0
    if verb == "del":
        return 0 if client.delete(key) else 1
    value = client.get(key)
    sys.stdout.buffer.write(value or b"")
    return 1 if value is None else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        sys.exit(2)
