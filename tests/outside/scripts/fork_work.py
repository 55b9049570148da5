"""Uses one client of examples/client.py in a process, its children and its grandchildren."""

import os
import sys

from client import Client

client = Client("127.0.0.1", int(sys.argv[1]))
client.set(b"k", b"v")
key, children = b"k", []
for _ in range(2):
    child = os.fork()
    key, children = (key + b"p", children + [child]) if child else (key + b"c", [])
for number in range(200):
    value = b"%s %d" % (key, number)
    client.set(key, value)
    assert client.get(key) == value
    assert client.delete(key)
assert all(os.waitpid(child, 0)[1] == 0 for child in children)
