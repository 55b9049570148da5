"""usage: login.py binary|text SERVER USER PASSWORD. Stores a value and prints it again, or prints "refused"."""

import sys

import bmemcached
import pymemcache

protocol, server, user, password = sys.argv[1:]
try:
    if protocol == "binary":
        client = bmemcached.Client([server], user, password, socket_timeout=20)
    else:
        client = pymemcache.Client(server, default_noreply=False, timeout=20)
        client.set("login", f"{user} {password}")
    client.set("k", b"quack")
    print(client.get("k").decode())
except (bmemcached.exceptions.MemcachedException, pymemcache.MemcacheClientError) as error:
    print("refused:", error)
