#!/bin/bash
# Runs inside the container, beside two revisions of the package.
set -Eeux
trap 'journalctl -u ducky.service --no-pager' ERR

pid() { systemctl show -P MainPID ducky.service; }

dpkg -i first.deb
[ "$(printf 'SET k v\nGET k\n' | nc -u -w1 localhost 20017)" = $'201 STATUS_CREATED\n200 OK v' ]
[ "$(systemctl is-enabled ducky.service ducky.socket ducky-memcached.socket | xargs)" = "enabled disabled disabled" ]
[ "$(dpkg -L ducky | grep -c '^/usr/lib/systemd/system/ducky')" = 3 ]
man ducky | grep -e --state-max-age

sed -i 's/^#DUCKY_STATE=/DUCKY_STATE=/' /etc/default/ducky
systemctl restart ducky.service
ducky set kept value
before=$(pid)
dpkg -i second.deb
[ "$(pid)" != "$before" ]
[ "$(ducky get kept)" = value ]
grep ^DUCKY_STATE= /etc/default/ducky

systemctl stop ducky.service
systemctl enable --now ducky.socket ducky-memcached.socket
[ "$(ducky get kept)" = value ]
dpkg --purge ducky
[ "$(pid)" = 0 ]
[ -z "$(find /etc /usr /var /run -name '*ducky*' -not -path '/run/systemd/*' -not -path '/var/cache/man/*')" ]

set +x
echo 'all checks passed'
