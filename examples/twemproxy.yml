# Three daemons behind one memcached address. See "Several machines" in README.md.
# It has no passwords of its own: one client's login to a daemon admits all the others.
ducky:
  listen: 127.0.0.1:22121
  hash: murmur
  # Consistent hashing: adding or losing a daemon moves only that daemon's share of the keys.
  distribution: ketama
  timeout: 500
  # A dead daemon's keys fail instead of moving, so that none comes back with an older value.
  auto_eject_hosts: false
  # ADDRESS:PORT:WEIGHT NAME. Keys are placed by name, so an address can change without moving them.
  servers:
    - 127.0.0.1:11211:1 first
    - 127.0.0.1:11212:1 second
    - 127.0.0.1:11213:1 third
