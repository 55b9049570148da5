import sys

from pymemcache import serde
from pymemcache.client.base import Client

client = Client(("127.0.0.1", int(sys.argv[1])), serde=serde.pickle_serde, timeout=20)
client.set("object", {"ducks": [1, 2]}, expire=600)
assert client.get("object") == {"ducks": [1, 2]}
many = {f"key{number}": b"\r\n\0" * number for number in range(300)}
assert client.set_many(many) == []
assert client.get_many([*many, "absent"]) == many
assert client.add("count", 1, noreply=False) and not client.add("count", 2, noreply=False)
assert (client.incr("count", 41), client.decr("count", 2), client.get("count")) == (42, 40, 40)
_, token = client.gets("object")
assert client.cas("object", b"middle", token) and not client.cas("object", b"late", token)
client.prepend("object", b"<")
client.append("object", b">")
assert client.get("object") == b"<middle>"
assert client.touch("object", 5, noreply=False) and client.delete("object", noreply=False)
assert client.stats()[b"curr_items"] == 301 and client.stats("settings")[b"maxconns"] == 1024
assert client.version().startswith(b"1.6.")
client.flush_all()
assert client.get("count") is None
print("ok")
