# Runs inside the container, in a folder laid out like a built checkout.
set -Eeux
trap 'journalctl -u ducky.service -u ducky.socket --no-pager' ERR

property() { systemctl show -P "$1" ducky.service; }
answers() { [ "$(printf 'SET k v\nGET k\n' | nc -u -w1 "$1" 20017)" = $'201 STATUS_CREATED\n200 OK v' ]; }
memcached_answers() { printf 'get k\r\nquit\r\n' | nc 127.0.0.1 11211 | grep -q 'VALUE k'; }

comes_back_after() {
  local old
  old=$(property MainPID)
  kill "-$1" "$old"
  for _ in $(seq 300); do
    if [ "$(property MainPID)" != "$old" ] && [ "$(property SubState)" = running ]; then break; fi
    sleep 0.1
  done
  answers 127.0.0.1
}

stops_cleanly() {
  systemctl stop ducky.service
  [ "$(property Result) $(property ExecMainStatus)" = "success 0" ]
  systemctl reset-failed
}

bash -e install-service
# systemd only warns of a directive or a specifier that it does not know. In 247 the check looks for no command.
systemd-analyze verify --man=no ducky.service ducky.socket ducky-memcached.socket >complaints 2>&1 || true
if grep -Ev 'Command (ducky|sh) is not executable' complaints; then false; fi
answers 127.0.0.1
answers ::1
[ "$(stat -c %u "/proc/$(property MainPID)")" != 0 ]
comes_back_after KILL
comes_back_after STOP
journalctl -u ducky.service | grep -i 'watchdog timeout'
journalctl -u ducky.service -p info..info -o cat | grep '^listening on 127.0.0.1:20017'
stops_cleanly

printf 'DUCKY_MEMORY=128M\nDUCKY_MEMCACHED=127.0.0.1:11211\nDUCKY_MAX_CONNECTIONS=4096\n' >/etc/default/ducky
systemctl start ducky.service
answers 127.0.0.1
memcached_answers
ducky stats | grep -x limit=134217728
printf 'stats settings\r\nquit\r\n' | nc 127.0.0.1 11211 | grep 'maxconns 4096'

bash -e install-socket
answers ::1
grep -z LISTEN_FDS=2 "/proc/$(property MainPID)/environ"
comes_back_after KILL
memcached_answers
stops_cleanly
answers 127.0.0.1
stops_cleanly

echo DUCKY_STATE=/var/lib/ducky/state >>/etc/default/ducky
systemctl start ducky.service
work() {
  for ((n = 1; ; n++)); do
    ducky set "key$n" "value$n"
    [ "$(ducky get "key$((n / 2 + 1))")" = "value$((n / 2 + 1))" ]
    if [ -e restarted ]; then break; fi
  done
  echo "$n" >keys
}
set +x
work &
for _ in 1 2 3; do
  sleep 0.5
  systemctl restart ducky.service
done
touch restarted
wait $!
for n in $(seq "$(cat keys)"); do [ "$(ducky get "key$n")" = "value$n" ]; done
journalctl -u ducky.service -o cat | grep '^loaded [1-9]'
stops_cleanly
set -x
# The sandbox does not hide the boot id, so the file has one.
od -An -tx8 -j49 -N16 /var/lib/ducky/state | grep '[1-9a-f]'
property After | grep time-set.target | grep time-sync.target

# With its socket unit, memcached's port stays open while no daemon runs, and all through a restart.
sed -i /^DUCKY_MEMCACHED=/d /etc/default/ducky
# The recipe must work while datagrams keep starting the service.
(while :; do echo 'GET k' >/dev/udp/127.0.0.1/20017 || true; sleep 0.01; done) 2>/dev/null &
bash -e install-memcached-socket
kill $!
systemctl is-active ducky.socket
answers 127.0.0.1
systemctl reset-failed
printf 'set k 0 0 1\r\nv\r\nquit\r\n' | nc ::1 11211 | grep STORED
systemctl stop ducky.service
nc -z 127.0.0.1 11211
memcached_answers
systemctl restart ducky.service &
while kill -0 $! 2>/dev/null; do nc -z 127.0.0.1 11211; done
memcached_answers

# Without ducky.socket, the recipe must leave the daemon's own UDP port open.
systemctl disable --now ducky.socket ducky-memcached.socket
systemctl reset-failed
bash -e install-memcached-socket
if systemctl is-active ducky.socket; then false; fi
answers 127.0.0.1
memcached_answers

# The shared host's recipe.
printf '[Socket]\nListenStream=\nListenStream=/run/ducky/socket\nSocketGroup=users\nSocketMode=0660\n' \
  >>/etc/systemd/system/ducky-memcached.socket
systemctl stop ducky.service ducky.socket ducky-memcached.socket
systemctl reset-failed
echo DUCKY_LISTEN=none >>/etc/default/ducky
systemctl daemon-reload
systemctl start ducky-memcached.socket
printf 'get k\r\nquit\r\n' | nc -U /run/ducky/socket | grep 'VALUE k'
[ "$(stat -c '%G %a' /run/ducky/socket)" = 'users 660' ]

echo 'all checks passed'
